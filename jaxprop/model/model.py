"""One pulsar and its surroundings."""

import copy
import dataclasses
import math
from collections.abc import Collection, Iterator
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprop.constants import CM_PER_PC, GEV_PER_ERG, SECONDS_PER_YEAR
from jaxprop.errors import InputError, no_effect, require_name, warn
from jaxprop.model.diffusion import DELTA, LOG10_D, Diffusion, TwoZone
from jaxprop.model.galaxy import Galaxy, Slab, Unbounded
from jaxprop.model.history import Burst, History
from jaxprop.model.losses import Losses, SchlickeiserRuppel
from jaxprop.model.motion import AtRest, Motion, Moving
from jaxprop.model.part import (
    Condition,
    Number,
    Part,
    Range,
    brief,
    is_traced,
    numpy_for,
    optional_parameter,
    parameter,
)
from jaxprop.model.plausibility import unit_doubts, warn_of_changes
from jaxprop.model.spectrum import INDEX, Above, PowerLaw, Spectrum
from jaxprop.model.spellings import PLAIN_SPELLINGS, TIMING, with_logarithms
from jaxprop.model.values import with_derived
from jaxprop.units import in_unit

PART_KINDS = {
    "diffusion": Diffusion,
    "history": History,
    "spectrum": Spectrum,
    "losses": Losses,
    "motion": Motion,
    "galaxy": Galaxy,
}
ENERGY_RANGES = {
    "log10_energy": Range(30, 60, "log10 of erg"),
    "log10_edot": Range(15, 55, "log10 of erg/s"),
}
SKY_RANGES = {"ra": Range(unit="degrees"), "dec": Range(-90, 90 + 1e-9, "degrees", closed=True)}
RELEASE_TIME = Range(0, unit="yr", closed=True)
_ALWAYS_SHOWN = ("r_star", "efficiency", "spectral_index", "distance", "age", "log10_energy")
_GEMINGA_LOG10_ENERGY = math.log10(1.23e49)
_LOG10_YEAR = math.log10(SECONDS_PER_YEAR)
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
    log10_energy: Number = optional_parameter(
        _GEMINGA_LOG10_ENERGY, within=ENERGY_RANGES["log10_energy"]
    )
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

    # Today's power. If given, it is held, and `log10_energy` follows from it and the history.
    log10_edot: Number = optional_parameter(within=ENERGY_RANGES["log10_edot"])
    motion: Motion = dataclasses.field(default_factory=AtRest)
    # ICRS, degrees. They place maps on the sky and change no flux, so they are no `parameters`,
    # and models that differ only in them are equal.
    ra: Number = dataclasses.field(default=98.475625, compare=False)
    dec: Number = dataclasses.field(default=17.77025, compare=False)
    galaxy: Galaxy = dataclasses.field(default_factory=Unbounded)
    # No pairs leave the nebula before this. A burst waits for it, and any other history loses them.
    release_time: Number = optional_parameter(within=RELEASE_TIME)

    def __post_init__(self) -> None:
        energy = vars(self)["log10_energy"]
        if self.holds_edot:
            vars(self)["log10_energy"] = None
        self._validate()
        stated = energy is not None and energy is not _GEMINGA_LOG10_ENERGY
        concrete = not is_traced((self, energy))
        if self.holds_edot and stated and concrete and not np.allclose(energy, self.log10_energy):
            warn(no_effect("log10_energy", "log10_edot is held, and the energy follows from it"))
        for doubt in self.doubts():
            warn(doubt)

    def _validate(self) -> None:
        for name, kind in PART_KINDS.items():
            _require_part(name, getattr(self, name), kind)
        for name, within in SKY_RANGES.items():
            vars(self)[name] = within.checked(name, vars(self)[name])
        super().__post_init__()

    def shown_fields(self) -> dict[str, Any]:
        """The pulsar's main values, and whatever else differs from the defaults."""
        defaults = vars(Model())
        return {
            name: value
            for name, value in super().shown_fields().items()
            if name in _ALWAYS_SHOWN or brief(value) != brief(defaults[name])
        }

    def with_own(self, changes: dict[str, Any]) -> Self:
        # Not through the constructor, which would warn again of every unchanged value.
        changed = copy.copy(self)
        vars(changed).update(self.field_changes(changes))
        changed._validate()
        return changed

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
        yield Condition(
            "give either the energy or edot",
            self.holds_edot == (vars(self)["log10_energy"] is None),
            ("energy", "edot"),
        )
        yield Condition(
            "a burst needs a stated tau0 (yr) to turn edot into an energy; give one, such as 1e4, "
            "or use the SpinDown history",
            self.history.gives_power or not self.holds_edot,
            ("edot", "period"),
        )
        is_left_behind = not (self.motion.carries_zone or self.diffusion.is_uniform)
        yield Condition(
            "a burst with a release_time is not solved in a birthplace zone; use SpinDown",
            self.release_time is None or self.history.is_continuous or not is_left_behind,
            ("release_time",),
        )
        yield from self.diffusion.ties(self)
        yield from self.galaxy.ties(self)

    @property
    def is_round(self) -> bool:
        """Whether the pairs are spherically symmetric about today's pulsar."""
        return not self.motion.is_moving and not self.diffusion.is_flattened

    @property
    def escape_age(self) -> Number:
        """How long pairs have been leaving the nebula, in yr."""
        if self.release_time is None:
            return self.age
        # If none have yet, `injected` is 0, and any time will do.
        free = self.age - self.release_time
        return numpy_for(free).where(free > 0, free, self.age)

    def after_release(self, time: Number) -> Number:
        """The time since birth, for a `time` (yr) since the first pairs left."""
        return time if self.release_time is None else time + self.release_time

    @property
    def holds_edot(self) -> bool:
        """Whether today's power stays as it is when the age or the history changes."""
        return self.log10_edot is not None

    def log10_energy_over_edot(self) -> Number:
        """In seconds. It depends on the age and the history alone."""
        return self.history.log10_energy_over_power(self.age) + _LOG10_YEAR

    def implied(self, name: str) -> Number:
        """log10_energy or log10_edot, whether it is held or follows from the other."""
        if name == "log10_energy":
            return self.log10_energy
        if name != "log10_edot" or not self.history.gives_power:
            raise KeyError(name)
        if self.holds_edot:
            return self.log10_edot
        return self.log10_energy - self.log10_energy_over_edot()

    @property
    def edot(self) -> Number:
        """The spin-down power today in erg/s, held or implied; None for a burst with no tau0."""
        return 10 ** self.implied("log10_edot") if self.history.gives_power else None

    def distance_before(self, time: Number) -> Array:
        """From Earth in pc, `time` yr ago."""
        today = jnp.array([0.0, 0.0, self.distance])
        return jnp.linalg.norm(today - self.motion.velocity() * time)

    def zone_distance(self) -> Number:
        """From Earth to the centre of the diffusion profile, in pc."""
        return self.distance if self.motion.carries_zone else self.distance_before(self.age)

    def doubts(self) -> list[str]:
        """A warning for each value that seems meant in another unit, or leaves no flux."""
        return unit_doubts(self.parameters()) + self._why_dark()

    def _why_dark(self) -> list[str]:
        """These are no errors, since a population or a fit may well hold such a pulsar."""
        if is_traced(self):
            return []
        messages = []
        if self.release_time is not None and np.all(self.release_time >= self.age):
            messages.append("The release_time is not before the age, so no pairs have left yet.")
        if not np.any(self.galaxy.holds(self)):
            messages.append("The pulsar lies beyond the slab's half_height, and gives no flux.")
        return messages

    def unused_parameters(self) -> dict[str, str]:
        """The parameters that change no result of this model, each with the reason."""
        kind = type(self.diffusion).__name__
        unused = dict.fromkeys(self.diffusion.unused_parameters, f"{kind} does not use it")
        if self.diffusion.is_uniform and self.motion.is_moving:
            unused["zone"] = f"{kind} has no zone to carry or to leave"
        if not self.history.is_continuous and not self.holds_edot:
            of_burst = [name for name, _, _ in self.history.own_parameters()]
            unused |= dict.fromkeys(of_burst, "a burst uses it only to turn edot into an energy")
        return unused

    def _parts(self) -> list[Part]:
        return [getattr(self, name) for name in PART_KINDS]

    def parameters(self) -> dict[str, Number]:
        """Every number that `replace` can set and a fit can free, the parts' included."""
        parts = [self, *self._parts()]
        values = {name: value for part in parts for name, value, _ in part.own_parameters()}
        return with_derived(values, self.implied) if self.holds_edot else values

    def ranges(self) -> dict[str, Range]:
        parts = [self, *self._parts()]
        ranges = {name: within for part in parts for name, _, within in part.own_parameters()}
        return ranges | ENERGY_RANGES | {"release_time": RELEASE_TIME}

    def is_physical(self) -> Number:
        physical = super().is_physical()
        for part in self._parts():
            physical = physical & part.is_physical()
        return physical

    def replace(self, **changes: Any) -> Self:
        """A copy with parameters or whole parts changed. Values may be traced.

        Of `energy` and `edot`, the one given last is held, and the other follows from it.
        """
        changed = self.with_values(changes)
        warn_of_changes(self.parameters(), changed.parameters(), changed.unused_parameters())
        for message in set(changed._why_dark()) - set(self._why_dark()):
            warn(message)
        return changed

    def with_values(self, changes: dict[str, Any]) -> Self:
        """`replace` without its warnings, for values that did not come straight from a user."""
        changes = with_logarithms(changes)
        valid = names_to_replace(self, changes)
        for name in changes:
            require_parameter(name, valid)
        parts = {name: changes.get(name, getattr(self, name)) for name in PART_KINDS}
        if "log10_energy" in changes:
            changes["log10_edot"] = None
        elif "log10_edot" in changes or self.holds_edot:
            changes["log10_energy"] = None
            parts["history"] = parts["history"].in_place_of(self.history)
        return self.with_own(changes | {name: p.with_own(changes) for name, p in parts.items()})

    def injected(self, energy: Array, above: Above | None = None) -> Array:
        """Pairs released so far per GeV, divided by the cm³ in one pc³; zero below `e_min`."""

        energy = _in_gev(energy)

        def sharp_step(step: Number) -> Array:
            return jnp.where(energy >= step, 1.0, 0.0)

        above = above or sharp_step
        total = self.efficiency * 10 ** (self.log10_energy + _LOG10_GEV_PER_ERG_PC3)
        if self.release_time is not None:
            total *= self.age > self.release_time
        shape = self.spectrum.shape(self, energy, above) * above(self.e_min)
        return total * (shape / self.spectrum.energy_content(self))

    def loss_rate(self, energy: Array) -> Array:
        """b = −dE/dt in GeV/yr, at `energy` in GeV."""
        return self.losses.rate(self, _in_gev(energy))


def _log10_energy(model: Model) -> Number:
    if model.holds_edot:
        return model.log10_edot + model.log10_energy_over_edot()
    return vars(model)["log10_energy"]


def _store_log10_energy(model: Model, value: Number) -> None:
    vars(model)["log10_energy"] = value


# Worked out on every use, so that it is right under any transformation of the pytree's leaves.
Model.log10_energy = property(_log10_energy, _store_log10_energy)


def _in_gev(energy: Any) -> Any:
    return in_unit("energy", energy, "GeV")


def names_to_replace(model: Model, changes: dict[str, Any]) -> list[str]:
    """The names that `replace` takes, once the parts among `changes` are in place."""
    names = [*PLAIN_SPELLINGS, *TIMING, *model.settable_names()]
    gives_edot = bool(changes.keys() & {"edot", "log10_edot", "period"})
    for name, kind in PART_KINDS.items():
        part = changes.get(name, getattr(model, name))
        _require_part(name, part, kind)
        # A burst's tau0 would do nothing without edot.
        if name != "history" or part.gives_power or gives_edot or model.holds_edot:
            names += part.settable_names()
    return names


def require_parameter(name: str, valid: Collection[str]) -> None:
    """`require_name`, which also knows what belongs to a part that the model does not have."""
    if name not in valid and name in Moving().settable_names():
        raise InputError(f"{name} needs a pulsar that moves; set motion to Moving too", about=name)
    if name not in valid and name in Slab().settable_names():
        raise InputError(f"{name} needs a bounded Galaxy; set galaxy to Slab too", about=name)
    require_name("parameter", name, valid)


def _require_part(name: str, part: object, kind: type[Part]) -> None:
    if not isinstance(part, kind):
        example = kind.__subclasses__()[0].__name__
        raise InputError(
            f"{name} must be a part such as jaxprop.{example}(), not {part!r}", about=name
        )
