"""Data sets: the measured numbers, and for each kind of them the class that models it."""

# Defining a kind is what registers it.
from jaxprop.datasets import dipole, particles, photons  # noqa: F401
