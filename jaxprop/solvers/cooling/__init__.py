"""Cooling without diffusion: each energy's track, and the pairs injected along it."""
