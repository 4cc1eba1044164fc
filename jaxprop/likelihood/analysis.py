"""`Analysis`: a model, data, and the choice of what is free."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprop.data.quantities import CHARGED
from jaxprop.errors import InputError, require_name
from jaxprop.likelihood.background import Environment
from jaxprop.likelihood.datasets import background_table, charged_edges, selected_data
from jaxprop.likelihood.predictions import prediction_for
from jaxprop.likelihood.problem import Comparison, Prior, Problem, evaluate
from jaxprop.likelihood.space import Space, default_bounds, is_scale
from jaxprop.model.diffusion import OneZone
from jaxprop.model.model import PLAIN_SPELLINGS, preset
from jaxprop.model.part import Number, Range, as_number
from jaxprop.model.population import Population, Source
from jaxprop.observables.inputs import checked_solver, checked_source
from jaxprop.solvers.solver import Solver

_MOST_FREE = 200


def canonical(name: str) -> tuple[str, bool]:
    """A parameter's own name, and whether `name` spells it as a plain value, like d_inner."""
    pulsar, dot, base = str(name).rpartition(".")
    return pulsar + dot + PLAIN_SPELLINGS.get(base, base), base in PLAIN_SPELLINGS


def _numbers(name: str, what: str, given: Any, lengths: tuple[int, ...]) -> tuple[float, ...]:
    values = np.ravel(as_number(f"the {what} of {name}", given))
    if len(values) not in lengths or not np.all(np.isfinite(values)):
        form = "(low, high)" if what == "bounds" else "(mean, sigma) or (mean, below, above)"
        raise InputError(f"the {what} of {name} must be finite, as {form}, not {given!r}")
    return tuple(values.tolist())


class Analysis:
    """What a fit, a scan or a sampler works on. With no arguments, it is the default fit.

    Free by default are r_star, efficiency, spectral_index, and the norm and index of each
    background that the data measure.

    Args:
        model: a `Model` or `Population`, which gives the starting and fixed values.
        data: a data set, a name or file for `read_data`, or a list of them.
        free: further parameters to free.
        fix: parameters to hold, as {name: value}, or as names to keep their values.
        start: values of any parameter, the backgrounds' included; it stays free or fixed.
        bounds: {name: (low, high)}, in place of a free parameter's wide default.
        priors: {name: (mean, sigma)} or {name: (mean, sigma_below, sigma_above)}. A prior
            frees its parameter.
        min_energy, max_energy: GeV; charged-particle bins must lie wholly between them.
        background: a file, or (energies, fluxes), of interstellar secondary positrons.
        solver: as for `positron_flux`.
    """

    def __init__(
        self,
        model: Source | None = None,
        data: Any = "ams02-2021",
        *,
        free: Sequence[str] = (),
        fix: Mapping[str, float] | Sequence[str] = (),
        start: Mapping[str, float] | None = None,
        bounds: Mapping[str, Sequence[float]] | None = None,
        priors: Mapping[str, Sequence[float]] | None = None,
        min_energy: float = 10.0,
        max_energy: float | None = None,
        background: Any = None,
        solver: Solver | None = None,
    ) -> None:
        source = checked_source(preset("geminga") if model is None else model, populations=True)
        self.min_energy, self.max_energy = min_energy, max_energy
        self.data = selected_data(data, min_energy, max_energy)
        if isinstance(source, Population) and any(d.quantity not in CHARGED for d in self.data):
            raise InputError("gamma-ray data belong to one pulsar; fit them with a single model")
        self.background = background_table(background)
        environment = Environment()
        if self.background is not None:
            environment = Environment(background_norm=1.0, table=tuple(np.log(self.background)))
        problem = Problem(source, environment, (), (), (), (), checked_solver(solver, source, ()))

        free = [free] if isinstance(free, str) else free
        fix = [fix] if isinstance(fix, str) else fix
        values = dict(start or {}) | (dict(fix) if isinstance(fix, Mapping) else {})
        self._priors = {n: _numbers(n, "prior", p, (2, 3)) for n, p in (priors or {}).items()}
        # A whole tuple, such as photon_density, can be set or fixed, but only its items are freed.
        single = [name for name in [*values, *fix] if f"{name}_0" not in problem.parameters()]
        for name in [*single, *free, *self._priors, *(bounds or {})]:
            problem = self._admit(problem, name)
        problem = problem.at(values)
        checked_source(problem.source, populations=True)
        self._problem = problem
        self.free = self._choose_free([*free, *self._priors], [canonical(n)[0] for n in fix])
        self.bounds = self._choose_bounds(bounds or {})
        self._problem = self._complete(problem)

    def _admit(self, problem: Problem, name: str) -> Problem:
        """Check a name. One pulsar's copy of a shared parameter comes into being here."""
        own, known = canonical(name)[0], problem.parameters()
        if own == "background_index" and self.background is not None:
            raise InputError("a tabulated background has no background_index")
        if own in known:
            return problem
        pulsar, _, base = own.rpartition(".")
        if isinstance(problem.source, Population) and base in problem.source.shared.parameters():
            return problem.at({own: problem.source.shared.parameters()[base]})
        require_name("parameter", name, [*known, *PLAIN_SPELLINGS])
        raise InputError(f"{name} cannot be set for {pulsar or 'this model'}")

    def _choose_free(self, asked: list[str], fixed: list[str]) -> tuple[str, ...]:
        quantities, source = {data.quantity for data in self.data}, self._problem.source
        one_zone = isinstance(getattr(source, "shared", source).diffusion, OneZone)
        usual = ["r_star"] * (not one_zone) + ["efficiency", "spectral_index"]
        if quantities & {"positrons", "positron-fraction"}:
            usual += ["background_norm"] + ["background_index"] * (self.background is None)
        if (
            quantities & {"electrons", "all-electrons"}
            or {"positrons", "positron-fraction"} <= quantities
        ):
            usual += ["electron_norm", "electron_index"]
        asked = [canonical(name)[0] for name in asked]
        for name in set(asked) & set(fixed):
            raise InputError(f"{name} is both fixed and free (a prior frees its parameter)")
        known = self._problem.parameters()
        free = tuple(dict.fromkeys(n for n in usual + asked if n in known and n not in fixed))
        if len(free) > _MOST_FREE:
            raise InputError(f"{len(free)} free parameters is over the limit of {_MOST_FREE}")
        if self.points + len(self._priors) < len(free):
            names = ", ".join(data.source or data.name for data in self.data)
            raise InputError(
                f"{names}: only {self.points} points (min_energy is {self.min_energy:g} GeV) "
                f"for {len(free)} free parameters"
            )
        return free

    def _ranges(self) -> dict[str, Range]:
        nuisances = {name: within for name, _, within in self._problem.environment.own_parameters()}
        return self._problem.source.ranges() | nuisances

    def _choose_bounds(self, given: Mapping[str, Any]) -> dict[str, tuple[float, float]]:
        values, ranges = self._problem.parameters(), self._ranges()
        bounds = {
            name: default_bounds(name, float(values[name]), ranges[name]) for name in self.free
        }
        for spelt, pair in given.items():
            name, plain = canonical(spelt)
            low, high = _numbers(spelt, "bounds", pair, (2,))
            if plain:
                Range(0).check(f"the bounds of {spelt}", np.array([low, high]))
                low, high = np.log10([low, high]).tolist()
            ranges[name].check(f"the bounds of {name}", np.array([low, high]))
            if low >= high:
                raise InputError(f"the bounds of {spelt} must rise, but are {pair!r}")
            if name in self.free:
                bounds[name] = (low, high)
            elif not low <= values[name] <= high:
                raise InputError(f"{name} is fixed at {values[name]:g}, outside its bounds")
            else:
                raise InputError(f"{name} has bounds but is not free; free it, or drop the bounds")
        return bounds

    def _complete(self, problem: Problem) -> Problem:
        priors = []
        for spelt, (mean, *widths) in self._priors.items():
            name, plain = canonical(spelt)
            Range(0).check(f"the prior width of {spelt}", np.array(widths))
            (Range(0) if plain else self._ranges()[name]).check(f"the prior mean of {spelt}", mean)
            priors.append(Prior.of(name, mean, widths[0], widths[-1], plain))
        edges = charged_edges(self.data)
        if self.background is not None and edges.size:
            local, (first, *_, last) = problem.environment.to_local(edges)[0], self.background[0]
            if local.min() < first or local.max() > last:
                raise InputError(
                    f"the background covers {first:g} to {last:g} GeV, "
                    f"but the data need {local.min():g} to {local.max():g} GeV"
                )
        solver = checked_solver(problem.solver, problem.source, 0.8 * edges)
        predictions = tuple(prediction_for(data) for data in self.data)
        comparisons = tuple(Comparison.of(data) for data in self.data)
        return Problem(
            problem.source,
            problem.environment,
            predictions,
            comparisons,
            tuple(priors),
            self.free,
            solver,
        )

    @property
    def model(self) -> Source:
        """The model at the starting values."""
        return self._problem.source

    @property
    def points(self) -> int:
        """How many data points enter χ²."""
        return sum(len(d) - int(np.sum(getattr(d, "upper_limit", 0))) for d in self.data)

    @property
    def start(self) -> dict[str, float]:
        """The free parameters' starting values, inside their bounds."""
        values = self._problem.parameters()
        return {name: float(np.clip(values[name], *self.bounds[name])) for name in self.free}

    def _space(self) -> Space:
        low, high = np.reshape([self.bounds[name] for name in self.free], (-1, 2)).T
        ranges = self._ranges()
        scales = [is_scale(name, self.bounds[name][0], ranges[name]) for name in self.free]
        return Space(low, high, np.array(scales, bool))

    def _at(self, values: Mapping[str, Number] | None) -> Problem:
        problem = self._problem
        for name in values or {}:
            problem = self._admit(problem, name)
        return problem.at(values or {})

    def predict(self, values: Mapping[str, Number] | None = None) -> list[Array]:
        """The model for each data set's points, with `values` in place of the starting ones."""
        return [parts["total"] for parts in evaluate(self._at(values))]

    def log_likelihood(self, values: Mapping[str, Number] | None = None) -> Array:
        """−χ²/2 of the data alone. It is a plain JAX function of a dict of parameters."""
        return -_data_chi2(self._at(values)) / 2

    def log_prior(self, values: Mapping[str, Number] | None = None) -> Array:
        """The log of `sample`'s prior density, up to a constant; −inf outside the bounds."""
        problem, space = self._at(values), self._space()
        current = problem.parameters()
        point = jnp.array([current[name] for name in self.free])
        inside = jnp.all((point >= space.low) & (point <= space.high))
        scales = jnp.sum(jnp.log(jnp.where(self._log_uniform(), point, 1.0)))
        # A Gaussian in 10^x, as a density in x.
        scales -= sum(
            np.log(10) * (current[p.name] - p.centre) for p in problem.priors if p.of_power
        )
        return jnp.where(inside, -jnp.sum(problem.prior_residuals() ** 2) / 2 - scales, -jnp.inf)

    def _log_uniform(self) -> np.ndarray:
        """Which free parameters have a prior flat in their logarithm: scales with no other."""
        given = [prior.name for prior in self._problem.priors]
        return self._space().logarithmic & ~np.isin(self.free, given)


@jax.jit
def _data_chi2(problem: Problem) -> Array:
    return jnp.sum(problem.data_residuals(problem.signals()) ** 2)
