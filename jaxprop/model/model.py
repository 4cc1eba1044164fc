"""One pulsar and its surroundings."""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprop.constants import CM_PER_PC, GEV_PER_ERG
from jaxprop.errors import InputError, require_name
from jaxprop.model.diffusion import DELTA, LOG10_D, Diffusion, TwoZone
from jaxprop.model.history import Burst, History
from jaxprop.model.losses import Losses, SchlickeiserRuppel
from jaxprop.model.part import Condition, Number, Part, Range, as_number, is_traced, parameter
from jaxprop.model.spectrum import INDEX, Above, PowerLaw, Spectrum

PART_KINDS = {"diffusion": Diffusion, "history": History, "spectrum": Spectrum, "losses": Losses}
# Held as log10, since they overflow float32. `replace` also takes them as plain values.
PLAIN_SPELLINGS = {name: f"log10_{name}" for name in ("energy", "d_inner", "d_outer")}
_LOG10_GEV_PER_ERG_PC3 = math.log10(GEV_PER_ERG / CM_PER_PC**3)


class Model(Part):
    """An immutable pytree of parameters and parts. The defaults are Geminga's.

    docs/reference.md lists each parameter's meaning and unit.
    """

    r_star: Number = parameter(50.0, within=Range(0, unit="pc"))
    efficiency: Number = parameter(0.75, within=Range(0, closed=True))
    spectral_index: Number = parameter(2.2, within=INDEX)
    distance: Number = parameter(250.0, within=Range(0, unit="pc"))
    age: Number = parameter(3.42e5, within=Range(0, unit="yr"))
    log10_energy: Number = parameter(math.log10(1.23e49), within=Range(30, 60, "log10 of erg"))
    log10_d_inner: Number = parameter(math.log10(4.5e27), within=LOG10_D)
    delta_inner: Number = parameter(1 / 3, within=DELTA)
    log10_d_outer: Number = parameter(math.log10(2.08e28), within=LOG10_D)
    delta_outer: Number = parameter(0.5, within=DELTA)
    b_field: Number = parameter(3.0, within=Range(0, unit="µG", closed=True))
    e_min: Number = parameter(1.0, within=Range(0, unit="GeV"))
    e_max: Number = parameter(5e5, within=Range(0, 1e9, "GeV"))
    photon_temperature: tuple[Number, ...] = parameter(
        (2.7, 20.0, 5000.0, 20000.0), within=Range(0, unit="K"), many=True
    )
    photon_density: tuple[Number, ...] = parameter(
        (0.25, 0.4, 0.3, 0.09), within=Range(0, unit="eV/cm³", closed=True), many=True
    )
    diffusion: Diffusion = dataclasses.field(default_factory=TwoZone)
    history: History = dataclasses.field(default_factory=Burst)
    spectrum: Spectrum = dataclasses.field(default_factory=PowerLaw)
    losses: Losses = dataclasses.field(default_factory=SchlickeiserRuppel)

    def __post_init__(self) -> None:
        for name, kind in PART_KINDS.items():
            _require_part(name, getattr(self, name), kind)
        super().__post_init__()

    def constraints(self) -> Iterator[Condition]:
        yield Condition("e_min must be below e_max", self.e_min < self.e_max, ("e_min", "e_max"))
        yield Condition(
            "photon_temperature and photon_density need one value for each photon field",
            len(self.photon_temperature) == len(self.photon_density),
            ("photon_temperature", "photon_density"),
        )
        yield Condition(
            "b_field and photon_density cannot all be zero, as nothing would cool",
            self.b_field + sum(self.photon_density) > 0,
            ("b_field", "photon_density"),
        )
        yield from self.diffusion.ties(self)

    def _parts(self) -> list[Part]:
        return [getattr(self, name) for name in PART_KINDS]

    def parameters(self) -> dict[str, Number]:
        """Every number that `replace` can set and a fit can free, the parts' included."""
        parts = [self, *self._parts()]
        return {name: value for part in parts for name, value, _ in part.own_parameters()}

    def ranges(self) -> dict[str, Range]:
        parts = [self, *self._parts()]
        return {name: within for part in parts for name, _, within in part.own_parameters()}

    def is_physical(self) -> Number:
        physical = super().is_physical()
        for part in self._parts():
            physical = physical & part.is_physical()
        return physical

    def replace(self, **changes: Any) -> Self:
        """A copy with parameters or whole parts changed. Values may be traced."""
        changes = with_logarithms(changes)
        valid = names_to_replace(self, changes)
        for name in changes:
            require_name("parameter", name, valid)
        parts = {name: changes.get(name, getattr(self, name)) for name in PART_KINDS}
        return self.with_own(changes | {name: p.with_own(changes) for name, p in parts.items()})

    def injected(self, energy: Array, above: Above | None = None) -> Array:
        """Pairs released so far per GeV, divided by the cm³ in one pc³; zero below `e_min`."""

        def sharp_step(step: Number) -> Array:
            return jnp.where(energy >= step, 1.0, 0.0)

        above = above or sharp_step
        total = self.efficiency * 10 ** (self.log10_energy + _LOG10_GEV_PER_ERG_PC3)
        shape = self.spectrum.shape(self, energy, above) * above(self.e_min)
        return total * (shape / self.spectrum.energy_content(self))

    def loss_rate(self, energy: Array) -> Array:
        """b = −dE/dt in GeV/yr, at `energy` in GeV."""
        return self.losses.rate(self, energy)


def names_to_replace(model: Model, changes: dict[str, Any]) -> list[str]:
    """The names that `replace` takes, once the parts among `changes` are in place."""
    names = [*PLAIN_SPELLINGS, *model.settable_names()]
    for name, kind in PART_KINDS.items():
        part = changes.get(name, getattr(model, name))
        _require_part(name, part, kind)
        names += part.settable_names()
    return names


def _require_part(name: str, part: object, kind: type[Part]) -> None:
    if not isinstance(part, kind):
        example = kind.__subclasses__()[0].__name__
        raise InputError(
            f"{name} must be a part such as jaxprop.{example}(), not {part!r}", about=name
        )


def with_logarithms(values: dict[str, Any]) -> dict[str, Any]:
    """`values` with each plain spelling, such as d_inner, turned into its log10 parameter."""
    converted = dict(values)
    for plain, logarithmic in PLAIN_SPELLINGS.items():
        if plain in converted:
            if logarithmic in converted:
                raise InputError(f"give {plain} or {logarithmic}, not both", about=plain)
            value = as_number(plain, converted.pop(plain))
            Range(0).check(plain, value)
            converted[logarithmic] = jnp.log10(value) if is_traced(value) else np.log10(value)
    return converted


_PRESETS: dict[str, dict[str, float]] = {
    "geminga": {},
    "monogem": {
        "efficiency": 1.0,
        "spectral_index": 2.0,
        "distance": 290.0,
        "age": 1.1e5,
        "energy": 1.58e48,
    },
}


def preset(name: str) -> Model:
    """The model of Fang et al. (2018) for "geminga" or "monogem"."""
    name = name.lower() if isinstance(name, str) else name
    require_name("preset", name, _PRESETS)
    return Model().replace(**_PRESETS[name])
