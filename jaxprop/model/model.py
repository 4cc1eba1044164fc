"""`Model`: one pulsar and the medium around it; and `Source`, its interface, which many share."""

import copy
import dataclasses
import inspect
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from functools import partial
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprop.constants import CM_PER_PC, GEV_PER_ERG, MOMENT_OF_INERTIA, SECONDS_PER_YEAR
from jaxprop.diagnostics import Diagnostic, no_effect, warn
from jaxprop.errors import InputError, require_name

# A config names a part by its class, so `evolving` and `turbulence` must have been imported.
from jaxprop.model import astrometry, evolving, turbulence  # noqa: F401
from jaxprop.model.absorption import Absorption, PairProduction
from jaxprop.model.diffusion import DELTA, LOG10_D, Diffusion, TwoZone
from jaxprop.model.features import require_solvable
from jaxprop.model.galaxy import Galaxy, Slab, Unbounded
from jaxprop.model.injection import (
    INDEX,
    MAX_E_MAX,
    USUAL_E_MAX,
    Burst,
    History,
    PowerLaw,
    Spectrum,
    StepFunction,
)
from jaxprop.model.motion import AtRest, Motion, Moving
from jaxprop.model.power import GEMINGA_POWER, NO_POWER, Power
from jaxprop.model.radiation import PHOTON_FIELDS, KleinNishina, Losses, with_named_fields
from jaxprop.parameters.declaration import (
    DURATION,
    ENERGY,
    LENGTH,
    Formula,
    Parameter,
    Range,
    Typical,
    is_traced,
    numpy_for,
    parameter,
)
from jaxprop.parameters.naming import (
    changed_values,
    declaration_of,
    join_name,
    other_names,
    resolve_aliases,
    unit_warnings,
    unused_warnings,
)
from jaxprop.parameters.part import Condition, Part, name_clashes, numbers_of, short_repr
from jaxprop.runtime.compilation import broadcasting
from jaxprop.typing import Given, Number
from jaxprop.units import in_unit

PART_KINDS = {
    "diffusion": Diffusion,
    "history": History,
    "spectrum": Spectrum,
    "losses": Losses,
    "motion": Motion,
    "galaxy": Galaxy,
    "absorption": Absorption,
}


# A model holds one of these two, and the other follows from it.
ENERGY_OR_EDOT = ("log10_energy", "log10_edot")
_TYPICAL_D = Typical(1e25, "in m²/s")
_ALWAYS_SHOWN = ("r_star", "efficiency", "spectral_index", "distance", "age", "log10_energy")
_MAX_LOG10_ENERGY = 52.5  # ½ I Ω² at a period of 0.8 ms
_LOG10_YEAR = math.log10(SECONDS_PER_YEAR)
_LOG10_GEV_PER_ERG_PC3 = math.log10(GEV_PER_ERG / CM_PER_PC**3)


_magnetic_field = partial(
    parameter,
    within=Range(0, unit="µG", closed=True),
    bounds=(0.1, 30.0),
    typical=Typical(0.01, "in gauss", 1e4, "the star's own field, in gauss"),
)


def _log10_edot_from_timing(period: Number, derivative: Number) -> Number:
    """Ė = 4π² I Ṗ / P³."""
    if np.shape(period) != np.shape(derivative) and np.ndim(period) and np.ndim(derivative):
        raise InputError("period and period_derivative differ in length", about="period")
    xp, scale = numpy_for(period, derivative), math.log10(4 * math.pi**2 * MOMENT_OF_INERTIA)
    return scale + xp.log10(derivative) - 3 * xp.log10(period)


class Source(ABC):
    """One pulsar or many. Ask this interface, and never whether you have a `Population`.

    The defaults are those of one pulsar, whose name is "" and whose values are all `shared`.
    """

    shared: "Model"  # what the pulsars have in common
    names: tuple[str, ...]
    from_catalogue: bool
    has_positions = True

    @abstractmethod
    def parameters(self) -> dict[str, Number]: ...

    @abstractmethod
    def declarations(self) -> dict[str, Parameter]: ...

    @abstractmethod
    def with_values(self, changes: Mapping[str, Given]) -> Self:
        """`replace` without its warnings, for values that did not come straight from a user."""

    @abstractmethod
    def implied(self, name: str) -> Number:
        """log10_energy or log10_edot, held or following from the other; else a `KeyError`."""

    @abstractmethod
    def unused_parameters(self) -> dict[str, str]:
        """The parameters that change no result, each with the reason."""

    @abstractmethod
    def structure_warnings(self) -> Iterator[Diagnostic]:
        """Of names that clash, hidden cutoffs, and reasons for a flux of zero."""

    @abstractmethod
    def warnings(self) -> list[Diagnostic]:
        """Those of its structure, and of values that seem meant in another unit."""

    def stacked(self) -> "Model":
        """One model whose unshared parameters are arrays, with shape (pulsars,)."""
        return self.shared

    def member(self, name: str) -> "Model":
        return self.shared

    def member_at(self, row: int | None) -> "Model":
        return self.member(self.names[row or 0])

    def at_row(self, row: Number) -> "Model":
        """The model that gives one pulsar's fluxes. Its index in `names` may be traced."""
        return self.shared

    def row_of(self, name: str, kind: str = "pulsar") -> int | None:
        """The index of the pulsar that a user means; None if there is no choice."""
        return None

    def is_shared(self, name: str) -> bool:
        """Whether some pulsar takes this parameter from the shared model."""
        return True

    def each(self, function: Callable[["Model"], Array]) -> Array:
        """`function` of every pulsar's model, with the pulsars as the first axis."""
        return function(self.shared)[None]

    def summed(self, function: Callable[["Model"], Array]) -> Array:
        return function(self.shared)

    def shards(self) -> list[Self]:
        """Copies whose results of `summed` add up to its own, for several cores to share."""
        return [self]

    def sky_axes(self) -> Array:
        """Each pulsar's east, north and direction in the axes of `dipole`: (pulsars, 3, 3)."""
        return jnp.eye(3)[None]

    def with_resting(self, varied: Iterable[str] = ()) -> Self:
        """The same, made quicker for one calculation in which only `varied` may change."""
        return self

    def derived_names(self) -> list[str]:
        """The parameters that follow from a position or a proper motion. It cannot be traced."""
        model = self.shared
        names = [name for name, is_derived in derivable(model).items() if is_derived]
        has_proper_motion = model.pm_ra != 0 or model.pm_dec != 0
        inputs = {name: astrometry.DERIVATIONS[name].inputs for name in names}
        return [name for name in names if has_proper_motion or "pm_ra" not in inputs[name]]

    def implied_values(self) -> dict[str, float]:
        """The energy of each pulsar that holds its edot, and the edot of other continuous ones."""
        values = {}
        for name, model in zip(self.names, map(self.member, self.names), strict=True):
            if model.holds_edot or model.history.is_continuous:
                field = "log10_energy" if model.holds_edot else "log10_edot"
                values[join_name(name, field)] = float(model.implied(field))
        return values

    def range_warnings(self) -> Iterator[Diagnostic]:
        """`Spectrum.range_warnings`, for all pulsars."""
        if not is_traced(self):
            yield from (model := self.stacked()).spectrum.range_warnings(model)

    def replaced_by(self, changes: Mapping[str, Given]) -> Self:
        """`with_values`, with a warning for each doubt that the changes bring."""
        changed, before = self.with_values(changes), self.parameters() | self.shared.parameters()
        values, known = changed_values(before, changed.parameters()), set(self.structure_warnings())
        warn(*unit_warnings(values))
        unused = {name: why for name, why in changed.unused_parameters().items() if name in before}
        warn(*unused_warnings(values, unused))
        warn(*(each for each in changed.structure_warnings() if each not in known))
        return changed


class Model(Part, Source):
    """One pulsar and the medium around it, as an immutable pytree. The defaults are Geminga's.

    Each parameter is one number, which may be traced or an astropy Quantity.

    Args:
        r_star: the radius of the slow-diffusion zone, pc.
        efficiency: the fraction of the spin-down energy that goes to electrons and positrons.
        spectral_index: γ in the injection spectrum Q ∝ E^−γ.
        distance: from Earth today, pc.
        age: yr.
        log10_energy: log10 of the spin-down energy released so far, erg. Unless this or
            `log10_edot` is given, a burst has the energy of Fang et al. (2018), and any other
            history has the measured power.
        log10_d_inner, delta_inner: D₁ = d (E / 100 TeV)^δ inside `r_star`, with d in cm²/s.
        log10_d_outer, delta_outer: D₂ = d (E / 1 GeV)^δ outside, with d in cm²/s.
        b_field: the magnetic field, µG; outside `r_star` only, if `b_inner` is given.
        e_min, e_max: the range of the injection spectrum, GeV. Unless `e_max` is given, a spectrum
            with a cutoff ends by that alone, and a fit frees it if the data depend on it.
        photon_temperature, photon_density: K and eV/cm³, one of each for every grey body.
        diffusion: the profile D(E, r), or another law of transport.
        history: when the energy is released.
        spectrum: the shape of the injection spectrum.
        losses: the energy-loss rate.
        log10_edot: log10 of today's spin-down power, erg/s. If it is given, it is held, and
            `log10_energy` follows from it and the history.
        motion: the pulsar's motion through the medium.
        ra, dec: the position (ICRS), degrees. It places maps, and gives a `Slab` its latitude.
        galaxy: the outer boundary of the medium.
        release_time: the age, in yr, before which no pairs leave the nebula. A burst is delayed
            until then, and a continuous history loses the earlier pairs.
        pm_ra, pm_dec: the proper motion towards east (with the factor cos dec) and north, mas/yr.
            With the distance, it gives `Moving` its velocity.
        b_inner: the magnetic field inside `r_star`, µG, for the losses and the synchrotron light.
        absorption: of gamma rays on their way to Earth.
        **names: every other name that `replace` takes, such as `edot` and `tau0`.

    Example:
        >>> model = jp.Model(r_star=65.0, history=jp.SpinDown(), edot=3.25e34)
        >>> print(f"{10**model.log10_energy:.3g} erg")
        1.03e+49 erg
    """

    r_star: Number = parameter(
        50.0,
        within=LENGTH,
        bounds=(3.0, 300.0),
        symbol="r_*",
        free=True,
        starts="spread",
        typical=Typical(1, "in kpc", 1e5, "in cm"),
    )
    efficiency: Number = parameter(
        0.75,
        within=Range(0, closed=True),
        bounds=(1e-4, 100.0),
        symbol=r"\eta",
        free=True,
        role="normalisation",
        typical=Typical(high=10, if_above="in percent"),
    )
    spectral_index: Number = parameter(
        2.2, within=INDEX, bounds=(1.0, 3.5), symbol=r"\gamma", free=True, role="index"
    )
    distance: Number = parameter(
        250.0, within=LENGTH, bounds=10, symbol="d", typical=Typical(20, "in kpc", 1e6, "in cm")
    )
    age: Number = parameter(
        3.42e5,
        within=DURATION,
        bounds=10,
        symbol=r"t_\mathrm{age}",
        typical=Typical(500, "in kyr or Myr", 2e10, "in seconds"),
    )
    log10_energy: Number = parameter(
        GEMINGA_POWER.log10_energy,
        within=Range(30, 60, "log10 of erg"),
        symbol=r"\log_{10} W",
        alias="energy",
        optional=True,
        group="energy",
        typical=Typical(1e43, "in joules, or a power, which is edot"),
    )
    log10_d_inner: Number = parameter(
        math.log10(4.5e27),
        within=LOG10_D,
        symbol=r"\log_{10} D_1",
        alias="d_inner",
        typical=_TYPICAL_D,
    )
    delta_inner: Number = parameter(1 / 3, within=DELTA, bounds=(0.0, 1.0), symbol=r"\delta_1")
    log10_d_outer: Number = parameter(
        math.log10(2.08e28),
        within=LOG10_D,
        symbol=r"\log_{10} D_2",
        alias="d_outer",
        typical=_TYPICAL_D,
    )
    delta_outer: Number = parameter(0.5, within=DELTA, bounds=(0.0, 1.0), symbol=r"\delta_2")
    b_field: Number = _magnetic_field(3.0, symbol="B")
    e_min: Number = parameter(1.0, within=ENERGY, symbol=r"E_\mathrm{min}")
    e_max: Number = parameter(
        USUAL_E_MAX,
        within=Range(0, MAX_E_MAX, "GeV"),
        bounds=10,
        symbol=r"E_\mathrm{max}",
        typical=Typical(1001, "in TeV or PeV"),
    )
    photon_temperature: tuple[Number, ...] = parameter(
        PHOTON_FIELDS["fang"][0],
        within=Range(0, unit="K"),
        many=True,
        bounds=10,
        symbol="T",
        typical=Typical(1, "in eV"),
    )
    photon_density: tuple[Number, ...] = parameter(
        PHOTON_FIELDS["fang"][1],
        within=Range(0, unit="eV/cm³", closed=True),
        many=True,
        bounds=10,
        symbol="U",
        typical=Typical(1e-8, "in erg/cm³"),
    )
    diffusion: Diffusion = dataclasses.field(default_factory=TwoZone)
    history: History = dataclasses.field(default_factory=Burst)
    spectrum: Spectrum = dataclasses.field(default_factory=PowerLaw)
    losses: Losses = dataclasses.field(default_factory=KleinNishina)
    log10_edot: Number = parameter(
        None,
        within=Range(15, 55, "log10 of erg/s"),
        symbol=r"\log_{10} \dot{E}",
        alias="edot",
        optional=True,
        group="energy",
        formula=Formula(
            {"period": Range(0, unit="s"), "period_derivative": Range(0)}, _log10_edot_from_timing
        ),
        typical=Typical(3e29, "in watts", 1e41, "the released energy"),
    )
    motion: Motion = dataclasses.field(default_factory=AtRest)
    # Astrometry changes a flux only through the parts, so it does not make models unequal.
    ra: Number = dataclasses.field(default=98.475625, compare=False)
    dec: Number = dataclasses.field(default=17.77025, compare=False)
    galaxy: Galaxy = dataclasses.field(default_factory=Unbounded)
    release_time: Number = parameter(
        None,
        within=Range(0, unit="yr", closed=True),
        bounds=(0.0, 1e5),
        symbol=r"t_\mathrm{rel}",
        optional=True,
        initial=0.0,
        typical=Typical(200, "in kyr", 1e9, "in seconds"),
    )
    pm_ra: Number = dataclasses.field(default=0.0, compare=False)
    pm_dec: Number = dataclasses.field(default=0.0, compare=False)
    b_inner: Number = _magnetic_field(None, symbol="B_1", optional=True, initial="b_field")
    absorption: Absorption = dataclasses.field(default_factory=PairProduction)

    # What was not given is told by leaves, so that such models stack, and share a compilation.
    preset_power: Power = dataclasses.field(default=GEMINGA_POWER, init=False, compare=False)
    has_own_e_max: Number = dataclasses.field(default=0.0, init=False, compare=False)  # 1 or 0

    names, from_catalogue = ("",), False

    @property
    def shared(self) -> Self:  # type: ignore[override]
        return self

    def __init__(self, *arguments: Given, **names: Given) -> None:
        given = _SIGNATURE.bind(self, *arguments, **names).arguments
        given = {name: value for name, value in given.items() if name in _FIELDS} | names
        # `dataclasses.replace` passes both of these, and the unused one may be None.
        given = {k: v for k, v in given.items() if v is not None or k not in ENERGY_OR_EDOT}
        energy: Number = given.pop("log10_energy") if given.keys() >= set(ENERGY_OR_EDOT) else None
        for name, field in _FIELDS.items():
            factory: Any = field.default_factory
            vars(self)[name] = factory() if name in PART_KINDS else field.default
        vars(self).update(vars(self.with_values(given)))
        concrete = energy is not None and not is_traced((self, energy))
        if concrete and not np.allclose(energy, self.log10_energy):
            warn(no_effect("log10_energy", "log10_edot is held, and the energy follows from it"))
        warn(*self.warnings())

    @broadcasting
    def _validate(self) -> None:
        for name, kind in PART_KINDS.items():
            _require_part(name, getattr(self, name), kind)
        for name, within in astrometry.ASTROMETRY.items():
            vars(self)[name] = within.checked(name, vars(self)[name])
        super().__post_init__()
        require_solvable(self)

    def _derive(self, changed: Collection[str]) -> None:
        """Update what follows from the astrometry, in a model that is not yet handed out."""
        for name in PART_KINDS:
            stale = None if name in changed else changed
            vars(self)[name] = astrometry.rederived(vars(self)[name], vars(self), stale)

    def repr_fields(self) -> dict[str, Any]:
        """The pulsar's main values, and whatever else differs from the defaults."""
        defaults = vars(Model())
        return {
            name: value
            for name, value in super().repr_fields().items()
            if name in _ALWAYS_SHOWN or short_repr(value) != short_repr(defaults[name])
        }

    def replace_fields(self, changes: dict[str, Given]) -> Self:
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
        for name in ("b_field",) if self.b_inner is None else ("b_field", "b_inner"):
            yield Condition(
                f"{name} and photon_density cannot all be zero, as nothing would cool",
                getattr(self, name) + sum(self.photon_density) > 0,
                (name, "photon_density"),
            )
        has_one = self.holds_edot == (vars(self)["log10_energy"] is None)
        yield Condition("give either the energy or edot", has_one, ("energy", "edot"))
        yield Condition(
            "a burst needs a stated tau0 (yr) to turn edot into an energy; give one, such as 1e4, "
            "or use the SpinDown history",
            self.history.defines_edot or not self.holds_edot,
            ("edot", "period"),
        )
        if self.holds_edot and self.history.is_continuous and self.history.spin_down is None:
            yield Condition(
                "this history releases nothing today, so edot cannot give its energy; give energy",
                self.log10_energy_over_edot() < math.inf,
                ("edot", "energy"),
            )
        yield from self.diffusion.model_constraints(self)
        yield from self.galaxy.model_constraints(self)

    @property
    def is_spherical(self) -> bool:
        """Whether the pairs are spherically symmetric about today's pulsar."""
        return not self.motion.is_moving and not self.diffusion.is_anisotropic

    @property
    def has_cusp(self) -> bool:
        """Whether a point source still injects, so that the density is infinite there."""
        return self.history.is_continuous and not self.diffusion.is_self_generated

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
        if name == "log10_energy":
            return self.log10_energy
        if name != "log10_edot" or not self.history.defines_edot:
            raise KeyError(name)
        if self.holds_edot:
            return self.log10_edot
        return self.log10_energy - self.log10_energy_over_edot()

    @property
    def edot(self) -> Number:
        """The spin-down power today in erg/s, held or implied; None for a burst with no tau0."""
        return 10 ** self.implied("log10_edot") if self.history.defines_edot else None

    def distance_before(self, time: Number) -> Array:
        """From Earth in pc, `time` yr ago."""
        today = jnp.array([0.0, 0.0, self.distance])
        return jnp.linalg.norm(today - self.motion.velocity() * time)

    def zone_distance(self) -> Number:
        """From Earth to the centre of the diffusion profile, in pc."""
        return self.distance if self.motion.carries_zone else self.distance_before(self.age)

    def structure_warnings(self) -> Iterator[Diagnostic]:
        yield from name_clashes(parts_of(self))
        if is_traced(self):
            return
        yield from self.range_warnings()
        if self.release_time is not None and np.all(self.release_time >= self.age):
            wording = "The release_time is not before the age, so no pairs have left yet."
            yield Diagnostic("not-released", wording, "release_time")
        if (
            self.holds_edot
            and self.history.spin_down is None
            and np.all(self.log10_energy > _MAX_LOG10_ENERGY)
        ):
            wording = (
                f"With this history, today's edot means 10^{np.min(self.log10_energy):.1f} erg so "
                "far, more than a neutron star's rotation holds. Give the energy instead."
            )
            yield Diagnostic("impossible-energy", wording, "edot")
        if not np.any(self.galaxy.contains(self)):
            wording = "The pulsar lies beyond the slab's half_height, and gives no flux."
            yield Diagnostic("outside-slab", wording, "half_height")

    def warnings(self) -> list[Diagnostic]:
        return [*unit_warnings(self.parameters()), *self.structure_warnings()]

    def unused_parameters(self) -> dict[str, str]:
        kind = type(self.diffusion).__name__
        unused = dict.fromkeys(self.diffusion.unused_parameters, f"{kind} does not use it")
        if self.b_inner is not None:
            unused.pop("r_star", None)
        if self.diffusion.is_uniform and self.motion.is_moving:
            unused["zone"] = f"{kind} has no zone to carry or to leave"
        if not self.history.is_continuous and not self.holds_edot:
            of_burst = self.history.parameters()
            unused |= dict.fromkeys(of_burst, "a burst uses it only to turn edot into an energy")
        return unused

    def parameters(self) -> dict[str, Number]:
        """Every number that `replace` can set and a fit can free, the parts' included.

        Returns:
            {name: value}, in the units of `Model`. An item of a tuple is named as in radii_0.
        """
        return {name: value for part in parts_of(self) for name, value, _ in numbers_of(part)}

    def declarations(self) -> dict[str, Parameter]:
        of_parts = {n: declared for part in parts_of(self) for n, _, declared in numbers_of(part)}
        return {n: own for n, own in super().declarations().items() if own.optional} | of_parts

    def is_physical(self) -> Number:
        physical = super().is_physical()
        for part in parts_of(self)[1:]:
            physical = physical & part.is_physical()
        return physical

    def replace(self, **changes: Given) -> Self:
        """Change parameters or whole parts.

        Args:
            **changes: any argument of `Model`, or parameter of a part, such as tau0. Values may be
                traced. A logarithm may be given as its plain value: `energy`, `edot`, `d_inner` and
                `d_outer`; and `edot` as `period` (s) with `period_derivative`. Of the energy and
                edot, the one given last is held, and the other follows from it. A position may be
                given as Galactic `glon` and `glat`, or `l` and `b`. `photon_fields` names a set
                of grey bodies: "fang", the default, or "evoli".

        Returns:
            A new model; this one stays as it is.
        """
        return self.replaced_by(changes)

    def with_values(self, changes: Mapping[str, Given]) -> Self:
        changes = plain_values(changes)
        valid = names_to_replace(self, changes)
        for name in changes:
            require_parameter(name, valid)
        parts = {name: changes.get(name, getattr(self, name)) for name in PART_KINDS}
        power = self.preset_power if changes.keys().isdisjoint(ENERGY_OR_EDOT) else NO_POWER
        if "log10_energy" in changes:
            changes["log10_edot"] = None
        elif "log10_edot" in changes or (self.holds_edot and not power.is_known):
            changes["log10_energy"] = None
            parts["history"] = parts["history"].inherit_spin_down(self.history)
        parts = {name: part.replace_fields(changes) for name, part in parts.items()}
        if power.is_known:
            changes |= power.held_by(parts["history"])
        changed = self._noting(preset_power=power)._with_end(parts["spectrum"], changes)
        changed = changed.replace_fields(changes | parts | {"e_max": changed.e_max})
        changed._derive(changes)
        return changed._with_traced_power(is_new_history="history" in changes)

    def with_preset_power(self, power: Power) -> Self:
        """As a preset, which holds this energy or this power, whichever suits its history."""
        return self._noting(preset_power=power).with_values({})

    def _noting(self, **fields: Any) -> Self:
        """A copy with these fields, unchecked."""
        changed = copy.copy(self)
        vars(changed).update(fields)
        return changed

    def _with_end(self, spectrum: Spectrum, changes: Mapping[str, Given]) -> Self:
        """With the `e_max` that was given; or else, as for None, with that of the `spectrum`."""
        if changes.get("e_max") is not None:
            return self._noting(e_max=changes["e_max"], has_own_e_max=1.0)
        if "e_max" in changes:
            return self._noting(e_max=spectrum.end(), has_own_e_max=0.0)
        if spectrum is self.spectrum or not (spectrum.has_cutoff or self.spectrum.has_cutoff):
            return self
        is_given, end = self.has_own_e_max > 0.5, spectrum.end()
        if is_traced(is_given) or np.ndim(is_given):
            return self._noting(e_max=numpy_for(self, end).where(is_given, self.e_max, end))
        return self if is_given else self._noting(e_max=end)

    def _with_traced_power(self, is_new_history: bool) -> Self:
        """A traced preset cannot change which of the two it holds, so the held value follows."""
        power, is_continuous = self.preset_power, self.history.is_continuous
        is_stale = is_new_history or is_continuous != self.holds_edot
        if power.is_known or not is_stale or not power.may_be_known:
            return self
        name = ENERGY_OR_EDOT[self.holds_edot]
        value = power[is_continuous]
        if is_continuous != self.holds_edot:
            value += (1 if is_continuous else -1) * self.log10_energy_over_edot()
        held = numpy_for(self).where(power.log10_edot > 0, value, vars(self)[name])
        return self._noting(**{name: held})

    @broadcasting
    def injected(self, energy: Array, above: StepFunction | None = None) -> Array:
        """The pairs released so far per GeV, divided by the cm³ in one pc³; zero below `e_min`."""

        energy = in_unit("energy", energy, "GeV")

        def sharp_step(step: Number) -> Array:
            return jnp.where(energy >= step, 1.0, 0.0)

        above = above or sharp_step
        total = self.efficiency * 10 ** (self.log10_energy + _LOG10_GEV_PER_ERG_PC3)
        if self.release_time is not None:
            total *= self.age > self.release_time
        shape = self.spectrum.shape(self, energy, above) * above(self.e_min)
        return total * (shape / self.spectrum.energy_content(self))

    @broadcasting
    def loss_rate(self, energy: Array) -> Array:
        """The mean energy-loss rate b = −dE/dt, in the field `b_field`.

        Args:
            energy: GeV, of any shape.

        Returns:
            GeV/yr, with the shape of `energy`.
        """
        return self.losses.rate(self, in_unit("energy", energy, "GeV"))


_FIELDS = {field.name: field for field in dataclasses.fields(Model)}


def _signature() -> inspect.Signature:
    """The fields in their order and with their defaults, and then any other name."""
    fields = [(f.name, f.type, copy.copy(f)) for f in _FIELDS.values() if f.init]
    signature = inspect.signature(dataclasses.make_dataclass("Model", fields).__init__)  # type: ignore[misc]
    others = inspect.Parameter("names", inspect.Parameter.VAR_KEYWORD)
    return signature.replace(parameters=[*signature.parameters.values(), others])


_SIGNATURE = Model.__init__.__signature__ = _signature()  # type: ignore[attr-defined]


def _log10_energy(model: Model) -> Number:
    if model.holds_edot:
        return model.log10_edot + model.log10_energy_over_edot()
    return vars(model)["log10_energy"]


def _store_log10_energy(model: Model, value: Number) -> None:
    vars(model)["log10_energy"] = value


# Computed on every use, so that it is right under any transformation of the leaves.
Model.log10_energy = property(_log10_energy, _store_log10_energy)


def parts_of(model: Model) -> list[Part]:
    """The model itself, then its parts."""
    return [model, *(getattr(model, name) for name in PART_KINDS)]


def field_zones(model: Model) -> list[Model]:
    """The model with each of its magnetic fields everywhere: first `b_inner`, if it has one."""
    if model.b_inner is None:
        return [model]
    fields = (model.b_inner, model.b_field)
    return [model.replace_fields({"b_field": field, "b_inner": None}) for field in fields]


def for_earth(model: Model) -> Model:
    """With a profile of D that is resolved best at Earth."""
    return model.replace_fields({"diffusion": model.diffusion.for_earth()})


def derivable(model: Model) -> dict[str, Number]:
    """`derivation_flags`, of all parts."""
    flags = map(astrometry.derivation_flags, parts_of(model))
    return {name: flag for of_part in flags for name, flag in of_part.items()}


def plain_values(values: Mapping[str, Given]) -> dict[str, Given]:
    """`values` under the parameters' own names, whichever other names a user has given."""
    return resolve_aliases(astrometry.in_equatorial(with_named_fields(values)))


def names_to_replace(model: Model, changes: dict[str, Given]) -> list[str]:
    """The names that `replace` takes, once the parts among `changes` are in place."""
    names = [*model.settable_names(), *astrometry.GALACTIC_NAMES, "photon_fields"]
    gives_edot = bool(changes.keys() & {"edot", "log10_edot", "period"})
    for name, kind in PART_KINDS.items():
        part = changes.get(name, getattr(model, name))
        _require_part(name, part, kind)
        # A burst's tau0 would do nothing without edot.
        if name != "history" or part.defines_edot or gives_edot or model.holds_edot:
            names += part.settable_names()
    return names + [
        other for name in names if (own := declaration_of(name)) for other in other_names(own)
    ]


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
