"""The radial diffusion equation on one cooling track: space, time, and the adjoint."""
