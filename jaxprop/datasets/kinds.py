"""The look-up of a kind of data by its quantity. Importing a kind registers it."""

from jaxprop.datasets import diffuse, dipole, particles, photons, templates  # noqa: F401
from jaxprop.datasets.data import Data
from jaxprop.datasets.dataset import KINDS, Dataset
from jaxprop.errors import InputError, unknown_name


def quantities() -> list[str]:
    """Those that a `Measurement` can hold, a user's own included."""
    return [quantity for quantity, kind in KINDS.items() if kind.is_tabular]


def kind_of(quantity: str) -> type[Dataset]:
    if not isinstance(quantity, str) or KINDS.get(quantity) is None:
        error = unknown_name("quantity", quantity, quantities())
        raise InputError(f"{error}; a kind of your own needs its Dataset class", about=error.about)
    return KINDS[quantity]


def as_dataset(data: Data) -> Dataset:
    kind = kind_of(data.quantity)
    return kind(data=data, **kind.fields_from(data))
