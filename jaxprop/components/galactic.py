"""The rest of the Galaxy as components of a fit: computed secondaries, and distant pulsars."""

import copy
import dataclasses
import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprop.components.flux import Average, Component, Flag
from jaxprop.diagnostics import Diagnostic
from jaxprop.errors import InputError, kind_named, listed, require_name
from jaxprop.model.features import GALAXY, SECONDARIES, require_solvable
from jaxprop.model.model import Model, Source
from jaxprop.numerics.linalg import product
from jaxprop.numerics.quadrature import lagrange_matrix
from jaxprop.observables import galactic
from jaxprop.observables.diffuse import SCALE_HEIGHT
from jaxprop.observables.galactic import SPECIES
from jaxprop.parameters.declaration import LENGTH, Parameter, Range, Typical, parameter
from jaxprop.parameters.naming import by_owner, declaration_of, join_name, resolve_aliases
from jaxprop.parameters.part import setting
from jaxprop.solvers.solver import Solver
from jaxprop.typing import Entries, Given, Json, Number
from jaxprop.units import read_number

_NODES, _STENCIL = 16, 6
_FLOOR = 1e-4  # of the largest E³Φ, so that a flux of 0 has a logarithm


def _interpolated(spectrum: Callable[[Array], Array], energy: Array) -> Array:
    """A smooth `spectrum` at many energies, from a few that span them; it may have further axes."""
    log_energy = jnp.log(energy)
    # With fixed nodes, a derivative is the interpolated derivative at the nodes.
    first, last = lax.stop_gradient((jnp.min(log_energy), jnp.max(log_energy)))
    step = jnp.maximum(last - first, 0.01) / (_NODES - 1)
    nodes = jnp.exp(first + step * np.arange(_NODES))
    weighted = spectrum(nodes).T * nodes**3
    floor = lax.stop_gradient(_FLOOR * jnp.max(weighted)) + 1e-30
    matrix = lagrange_matrix((log_energy - first) / step, _STENCIL, _NODES)
    found = jnp.exp(product(jnp.log(weighted + floor), matrix.T))
    return (jnp.maximum(found - floor, 0.0) / energy**3).T


class ComputedSecondaries(Component):
    """Secondary positrons and electrons by `secondary_flux`, in place of the power law.

    They change with the model's D₂, losses and `Slab` in a fit.

    Args:
        background_norm: a factor on the flux, which is free unless it is fixed.
        gas_column, source_term: as for `secondary_flux`; mg/cm², and a table.
    """

    name, species, needs_solver, factor = "secondaries", SPECIES, True, "background_norm"
    flags = (
        Flag(name, "KIND", "power-law (default), or computed from the gas disc."),
        Flag("source_term", "FILE", "The production of computed secondaries."),
    )
    how_to_add = "--secondaries computed"
    measured_by = ("positrons",)  # among electrons, they are lost beside the primaries

    background_norm: Number = parameter(
        1.0, within=Range(0, closed=True), symbol="C_s", free=True, role="normalisation"
    )
    gas_column: Number = parameter(
        2.3,
        within=galactic.GAS_COLUMN,
        bounds=10,
        symbol=r"\Sigma_\mathrm{gas}",
        typical=Typical(0.05, "in g/cm²", 1e3, "in atoms per cm²"),
    )
    source_term: Given = None
    # Its logarithm, since float32 cannot hold the rates themselves.
    _log_table: Number = dataclasses.field(default=None, init=False, compare=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        table = galactic.source_table(self.source_term)
        vars(self).update(source_term=None if self.source_term is None else table)
        vars(self).update(_log_table=np.log(table))

    def replace_fields(self, changes: dict[str, Given]) -> Self:
        # Not through the constructor, which cannot read a traced table.
        found = {k: v for k, v in changes.items() if k in self.declarations()}
        changed = copy.copy(self)
        vars(changed).update(found)
        Component.__post_init__(changed)
        return changed

    @classmethod
    def arguments_from(cls, entry: Json) -> Entries | None:
        arguments = dict(entry) if isinstance(entry, dict) else {"kind": entry}
        kinds = {"computed": arguments, "powerlaw": None}
        return kind_named(cls.name, arguments.pop("kind", "computed"), kinds)

    def energy_range(self) -> tuple[float, float]:
        return float(galactic.source_table(self.source_term)[0, 0]), math.inf

    def beside(self, source: Source) -> Self:
        require_solvable(source.shared, SECONDARIES)
        return self

    def input_warnings(self, source: Source) -> list[Diagnostic]:
        return galactic.mean_loss_warnings(source.shared)

    def _both_species(self, medium: Model, energy: Array) -> Array:
        flux = galactic.flux_from_gas(medium, jnp.asarray(energy), self.gas_column, self._log_table)
        return self.background_norm * flux

    def flux(self, medium: Model, species: str, energy: Array, solver: Solver) -> Array:
        return self._both_species(medium, energy)[..., SPECIES.index(species)]

    def bin_averages(
        self, average: Average, medium: Model, species: Sequence[str], solver: Solver
    ) -> dict[str, Array]:
        spectrum: Any = partial(self._both_species, medium)
        # A user's source term may have any feature.
        if self.source_term is None and solver.allows_interpolation:
            spectrum = partial(_interpolated, spectrum)
        return dict(zip(SPECIES, average(spectrum).T, strict=True))


_USUAL_MIN_DISTANCE = 1000.0  # pc
DIFFUSE_LIGHT = "diffuse light"  # like a species, it measures the disc
# The parameters of a model that the disc's pulsars can have their own of.
_OF_A_PULSAR = ["r_star", "spectral_index", "log10_energy", "log10_d_inner", "delta_inner"]
_OF_A_PULSAR += ["e_min", "e_max", "e_cut", "sharpness", "e_break", "index_below", "width"]


class Disc(Component):
    """The mean flux of distant pulsars, by `disc_flux`.

    Its parameters are named as a pulsar's are, such as "disc.efficiency", which is free unless it
    is fixed. Others, such as r_star and spectral_index, are the model's until you set or free
    "disc.r_star" or "disc.spectral_index".

    Args:
        min_distance: pc from Earth. Unless it is given, the disc begins at the farthest pulsar of a
            catalogue, and otherwise at 1 kpc.
        efficiency: of each pulsar.
        birth_rate, distribution: as for `disc_flux`; per kpc² and Myr, and a name.
        own: other values that are not the model's, such as {"spectral_index": 1.9}.
        scale_height: as for `diffuse_intensity`, pc. The flux of positrons does not depend on it.

    Example:
        >>> galaxy = [jp.ComputedSecondaries(), jp.Disc(min_distance=1000)]
        >>> jp.Analysis(jp.Model(galaxy=jp.Slab()), components=galaxy).free[-2:]
        ('background_norm', 'disc.efficiency')
    """

    name = owner = "disc"
    species, needs_solver, factor, features = SPECIES, True, "disc.efficiency", (GALAXY,)
    flags = (
        Flag(
            name,
            "PC",
            "Add the pulsars beyond this distance; 'auto' for where a catalogue ends, or 'none'.",
        ),
    )
    how_to_add, starts_at = "the disc; add it, as with --disc 1000", "disc.min_distance"
    measured_by = (*SPECIES, DIFFUSE_LIGHT)

    min_distance: Number = parameter(
        None,
        within=galactic.MIN_DISTANCE,
        bounds=(10.0, 5e3),
        symbol=r"d_\mathrm{min}",
        optional=True,
        initial=_USUAL_MIN_DISTANCE,
        typical=Typical(20, "in kpc"),
    )
    efficiency: Number = parameter(
        0.02, within=Range(0, closed=True), bounds=(1e-6, 100.0), free=True, role="normalisation"
    )
    birth_rate: Number = parameter(
        20.0,
        within=galactic.BIRTH_RATE,
        bounds=10,
        symbol=r"\dot{n}",
        typical=Typical(0.2, "per year"),
    )
    distribution: str = setting("lorimer")
    own: dict[str, Number] = dataclasses.field(default_factory=dict)
    scale_height: Number = parameter(
        None,
        within=LENGTH,
        bounds=(10.0, 1e3),
        symbol="h",
        optional=True,
        initial=SCALE_HEIGHT,
        typical=Typical(3, "in kpc"),
    )

    def __post_init__(self) -> None:
        require_name("distribution", self.distribution, galactic.DISTRIBUTIONS)
        super().__post_init__()
        if not isinstance(self.own, dict):
            raise InputError(f"own must be a dict of values, not {self.own!r}", about="own")
        own, declared = resolve_aliases(self.own), self.declarations()
        for name, value in own.items():
            require_name("parameter of the disc", name, _OF_A_PULSAR)
            own[name] = declared[self._named(name)].within.checked(self._named(name), value)
        vars(self)["own"] = own

    @classmethod
    def arguments_from(cls, entry: Json) -> Entries | None:
        if isinstance(entry, dict):
            return entry
        if str(entry).lower() in ("false", "none"):
            return None
        is_automatic = str(entry).lower() in ("true", "auto")
        return {"min_distance": None if is_automatic else read_number(cls.name, entry)}

    def _named(self, name: str) -> str:
        return join_name(self.owner, name)

    def parameters(self) -> dict[str, Number]:
        return {self._named(n): value for n, value in (super().parameters() | self.own).items()}

    def declarations(self) -> dict[str, Parameter]:
        inherited: Any = {name: declaration_of(name) for name in _OF_A_PULSAR}
        optional = {
            name: dataclasses.replace(declared, free=False, optional=True, initial=name)
            for name, declared in inherited.items()
        }
        return {self._named(n): own for n, own in (super().declarations() | optional).items()}

    def settable_names(self) -> list[str]:
        return list(self.declarations())

    def field_changes(self, changes: dict[str, Given]) -> dict[str, Any]:
        declared, ours = self.declarations(), by_owner(changes).get(self.owner, {})
        ours = {name: value for name, value in ours.items() if self._named(name) in declared}
        own = {name: ours.pop(name) for name in _OF_A_PULSAR if name in ours}
        return ours | ({"own": self.own | own} if own else {})

    def beside(self, source: Source) -> Self:
        source.shared.with_values(dict(self.own))  # refuses what the model does not have
        if self.min_distance is not None:
            return self
        distance = _USUAL_MIN_DISTANCE
        if source.from_catalogue:
            distance = max(_distances(source).values())
        return dataclasses.replace(self, min_distance=distance)  # type: ignore[type-var]

    def input_warnings(self, source: Source) -> Iterator[Diagnostic]:
        distances = _distances(source)
        twice = [name for name, d in distances.items() if d > self.min_distance * (1 + 1e-6)]
        ends = {"last": max(distances.values()), "start": self.min_distance}
        if twice:
            wording = (
                "The flux of {whom} is counted twice: once alone, and once in the disc, which "
                "begins at {start:g} pc. Raise {names} to {last:.0f} pc, or leave out such pulsars."
            )
            whom = listed(twice) if len(twice) < 4 else f"{len(twice)} pulsars"
            yield Diagnostic("pulsars-twice", wording, self.starts_at, whom=whom, **ends)
        elif source.from_catalogue and ends["start"] > 1.5 * ends["last"]:
            wording = (
                "No pulsars are counted between the catalogue's last, at {last:.0f} pc, and the "
                "disc, which begins at {start:g} pc."
            )
            yield Diagnostic("pulsars-missing", wording, self.starts_at, **ends)

    def pulsar(self, medium: Model) -> Model:
        """Each of its pulsars."""
        return medium.with_values(self.own | {"efficiency": self.efficiency})

    @property
    def births(self) -> tuple[Number, Number, Number]:
        """The birth rate, the least distance and the scale height, with their defaults."""
        min_distance = _USUAL_MIN_DISTANCE if self.min_distance is None else self.min_distance
        scale_height = SCALE_HEIGHT if self.scale_height is None else self.scale_height
        return self.birth_rate, min_distance, scale_height

    def flux(self, medium: Model, species: str, energy: Array, solver: Solver) -> Array:
        place = *self.births[:2], self.distribution
        return galactic.flux_from_disc(self.pulsar(medium), jnp.asarray(energy), *place, solver)

    def bin_averages(
        self, average: Average, medium: Model, species: Sequence[str], solver: Solver
    ) -> dict[str, Array]:
        spectrum: Any = partial(self.flux, medium, species[0], solver=solver)
        if medium.spectrum.is_smooth and solver.allows_interpolation:
            spectrum = partial(_interpolated, partial(spectrum, solver=solver.coarsened()))
        return dict.fromkeys(species, average(spectrum))


def _distances(source: Source) -> dict[str, float]:
    """Of each pulsar, in pc; 0 for one that gives no flux."""
    names, model = [name or "the pulsar" for name in source.names], source.stacked()
    distances = np.broadcast_to(model.distance, len(names))
    efficiencies = np.broadcast_to(model.efficiency, len(names))
    return {n: float(d) * bool(e) for n, d, e in zip(names, distances, efficiencies, strict=True)}
