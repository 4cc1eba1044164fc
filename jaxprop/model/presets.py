"""The two pulsars of Fang et al. (2018)."""

import numpy as np

from jaxprop.errors import require_name
from jaxprop.model.astrometry import ASTROMETRY
from jaxprop.model.model import Model
from jaxprop.model.power import GEMINGA_POWER, MONOGEM_POWER
from jaxprop.parameters.declaration import is_traced

# A model further than these factors from a preset describes another pulsar.
_AGE_FACTOR, _DISTANCE_FACTOR = 1.75, 2.5
# What tells the presets apart.
PRESET_PARAMETERS = ("efficiency", "spectral_index", "distance", "age", "log10_energy", *ASTROMETRY)
PRESETS: dict[str, dict[str, float]] = {
    "geminga": {},
    "monogem": {
        "efficiency": 1.0,
        "spectral_index": 2.0,
        "distance": 290.0,
        "age": 1.1e5,
        "ra": 104.950542,
        "dec": 14.239306,
    },
}


POWERS = {"geminga": GEMINGA_POWER, "monogem": MONOGEM_POWER}


def preset_of_power(model: Model) -> str | None:
    """The preset whose energy or power a model holds, if the user has given neither."""
    held = model.preset_power
    return next((name for name, power in POWERS.items() if np.allclose(power, held)), None)


def resembles_preset(model: Model, name: str) -> bool:
    """Whether a model's age and distance are near those of the preset `name`."""
    if is_traced(model):
        return True
    usual = preset(name)
    near_in_age = abs(np.log(model.age / usual.age)) < np.log(_AGE_FACTOR)
    return near_in_age and abs(np.log(model.distance / usual.distance)) < np.log(_DISTANCE_FACTOR)


def preset(name: str) -> Model:
    """The `Model` of one of the two pulsars of Fang et al. (2018), with that paper's parameters.

    As a burst it has the paper's energy. With a continuous history it holds its measured power,
    unless you give an energy or a power. Its losses are the exact ones.

    Args:
        name: "geminga" or "monogem", in any case.

    Example:
        >>> jp.preset("monogem").distance
        290.0
    """
    name = name.lower() if isinstance(name, str) else name
    require_name("preset", name, PRESETS)
    return Model(**PRESETS[name]).with_preset_power(POWERS[name])
