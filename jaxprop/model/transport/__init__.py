"""Transport in one zone that is not ordinary diffusion, each by its Green's function."""
