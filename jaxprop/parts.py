"""The base classes for parts, components and kinds of data of your own; see docs/extending.md."""

from jaxprop.components.flux import Component
from jaxprop.datasets.dataset import Dataset, PlotAxes
from jaxprop.model.absorption import Absorption
from jaxprop.model.diffusion import ContinuousDiffusion, Diffusion
from jaxprop.model.evolving import EvolvingDiffusion, EvolvingProfile
from jaxprop.model.injection import History, Spectrum
from jaxprop.model.radiation import Losses
from jaxprop.parameters.declaration import Range, parameter

__all__ = [
    "Absorption",
    "Component",
    "ContinuousDiffusion",
    "Dataset",
    "Diffusion",
    "EvolvingDiffusion",
    "EvolvingProfile",
    "History",
    "Losses",
    "PlotAxes",
    "Range",
    "Spectrum",
    "parameter",
]
