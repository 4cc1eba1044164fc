"""The base classes for model parts of your own; see docs/extending.md."""

from jaxprop.model.continuous_diffusion import ContinuousDiffusion
from jaxprop.model.diffusion import Diffusion
from jaxprop.model.history import History
from jaxprop.model.losses import Losses
from jaxprop.model.part import Range, parameter
from jaxprop.model.spectrum import Spectrum

__all__ = [
    "ContinuousDiffusion",
    "Diffusion",
    "History",
    "Losses",
    "Range",
    "Spectrum",
    "parameter",
]
