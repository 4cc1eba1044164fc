"""`ModelValues`: what a part may read of the `Model` that holds it."""

from typing import Protocol

from jaxprop.typing import Number


class ModelValues(Protocol):
    """Each of a model's parameters under its name, such as `r_star` or `photon_density`."""

    def __getattribute__(self, name: str) -> Number: ...
