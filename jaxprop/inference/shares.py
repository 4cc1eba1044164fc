"""A component's share of the positron flux, and the profile likelihood of that share."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from jaxprop.analysis.likelihood import Evaluation, Likelihood
from jaxprop.analysis.problem import Problem
from jaxprop.datasets.dataset import Detector
from jaxprop.errors import unknown_name
from jaxprop.inference.curvature import Curvature
from jaxprop.inference.minimiser import Minimum, minimise
from jaxprop.inference.profile_result import LIMIT_DELTA_CHI2
from jaxprop.inference.profiler import Profiler
from jaxprop.inference.result import FitResult
from jaxprop.numerics.linalg import value_and_derivatives
from jaxprop.observables.particles import pulsar_flux
from jaxprop.parameters.naming import Key
from jaxprop.runtime.compilation import HostFunction, on_host

_FAINTEST = 1e-9  # E³Φ in GeV² m⁻² s⁻¹ sr⁻¹, so that a flux of 0 has a logarithm
_NONE_OR_ALL = 9.2  # in log-odds: a share within 10⁻⁴ of 0 or 1 has reached it
_LONGEST_STEP, _MAX_STEPS = 2.0, 40


def log_odds(problem: Problem, whose: str, energy: Any) -> Array:
    """ln(its flux / all the rest), for the positrons that are measured at `energy` (GeV).

    `whose` names a component, or one pulsar of a population.
    """
    model, source = problem.flux_model, problem.source
    shared = {n: v for n, v in problem.detectors.values.items() if not Key.of(n).owner}
    local, _ = Detector(**shared).to_interstellar(jnp.reshape(energy, 1))
    of_each = source.each(lambda pulsar: pulsar_flux(pulsar, local, model.solver))[:, 0]
    others = {name: flux[0] for name, flux in model.background_fluxes("positrons", local).items()}
    if whose in others:
        own, rest = others.pop(whose), jnp.sum(of_each)
    elif whose == model.pulsars.name:
        own, rest = jnp.sum(of_each), jnp.zeros(())
    elif len(source.names) > 1:
        is_own = np.arange(len(source.names)) == source.row_of(whose, "component or pulsar")
        own, rest = jnp.sum(of_each * is_own), jnp.sum(of_each * ~is_own)
    else:
        raise unknown_name("component", whose, [model.pulsars.name, *others])
    own, rest = (jnp.log(f * energy**3 + _FAINTEST) for f in (own, rest + sum(others.values())))
    return own - rest


def _with_gradient(
    problem: Problem, point: Array, energy: Array, *, free: tuple[str, ...], whose: str
) -> tuple[Array, list[Array]]:
    value, derivatives = value_and_derivatives(
        lambda values: log_odds(problem.at(values), whose, energy),
        dict(zip(free, point, strict=True)),
    )
    return value, [derivatives[name] for name in free]


_compiled = HostFunction(_with_gradient, "moderate")
Odds = Callable[[np.ndarray], tuple[float, np.ndarray]]  # at a point: log-odds and their gradient


class _Pulled(NamedTuple):
    """A likelihood with one more residual, which pulls the log-odds towards `target`.

    Its minimum has the lowest χ² for the share that it has, and so lies on that share's profile.
    """

    likelihood: Likelihood
    odds: Odds
    target: float
    width: float

    @property
    def space(self) -> Any:
        return self.likelihood.space

    def evaluate(self, point: np.ndarray) -> Evaluation:
        found, (value, gradient) = self.likelihood.evaluate(point), self.odds(point)
        return found._replace(
            residuals=np.append(found.residuals, (value - self.target) / self.width),
            jacobian=np.vstack([found.jacobian, gradient / self.width]),
        )


class _Reached(NamedTuple):
    point: np.ndarray
    odds: float
    height: float  # √Δχ², which is nearly linear in the log-odds


class ShareProfile:
    """Follows each of a fit's minima to smaller and to larger shares."""

    def __init__(self, fit: FitResult, whose: str, energy: float, tick: Callable[[], Any]) -> None:
        self.fit, self.likelihood, self.tick = fit, fit.analysis.likelihood, tick
        self.whose, self.energy = whose, energy
        self.profiler, self.has_converged = Profiler(fit, []), True

    def odds(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        static: Any = {"free": self.fit.free, "whose": self.whose}
        found = _compiled(self.likelihood.problem, point, self.energy, **static)
        value, gradient = on_host(found)
        return float(value), np.array(gradient)

    def pulled_to(self, target: float, width: float, start: np.ndarray) -> _Reached:
        """The point of the profile near the log-odds `target`, in the valley of `start`."""
        self.tick()
        pulled: Any = _Pulled(self.likelihood, self.odds, target, width)
        found = minimise(pulled, start)
        self.has_converged &= found.converged
        here = Minimum(self.likelihood.evaluate(found.point), 0.0, found.converged, found.steps)
        self.profiler.lowest = min(here, self.profiler.lowest or here, key=lambda m: m.chi2)
        height = math.sqrt(min(max(here.chi2 - self.fit.chi2, 0), 1e6))
        return _Reached(found.point, self.odds(found.point)[0], height)

    def _walk(self, point: np.ndarray, direction: int, height: float) -> float:
        """The log-odds at which one valley has risen to `height`; infinite if it never does."""
        evaluation, (odds, gradient) = self.likelihood.evaluate(point), self.odds(point)
        inside = _Reached(point, odds, math.sqrt(max(evaluation.chi2 - self.fit.chi2, 0)))
        error = Curvature(self.likelihood.space, evaluation).errors(gradient[None])[0]
        step = float(np.clip(np.fmin(0.7 * error, 1.0), 1e-4, None))
        for _ in range(_MAX_STEPS):
            if direction * inside.odds > _NONE_OR_ALL:
                break
            trial = self.pulled_to(inside.odds + direction * step, step / 5, inside.point)
            if trial.height > height:
                return self._crossing(inside, trial, height)
            if direction * (trial.odds - inside.odds) < 1e-3 * step:
                break  # the parameters' bounds allow no more
            inside, step = trial, min(1.5 * step, _LONGEST_STEP)
        return direction * math.inf

    def _crossing(self, inside: _Reached, outside: _Reached, height: float) -> float:
        def fraction() -> float:
            return (height - inside.height) / (outside.height - inside.height)

        least_gap, is_slow = 0.03 * abs(outside.odds - inside.odds), False
        for _ in range(_MAX_STEPS // 4):
            gap = outside.odds - inside.odds
            if abs(gap) < least_gap or min(height - inside.height, outside.height - height) < 0.01:
                break
            # Where the secant crawls along a plateau, halve the gap instead.
            part = 0.5 if is_slow else float(np.clip(fraction(), 0.05, 0.95))
            trial = self.pulled_to(inside.odds + part * gap, abs(gap) / 20, inside.point)
            inside, outside = (inside, trial) if trial.height > height else (trial, outside)
            is_slow = abs(outside.odds - inside.odds) > 0.7 * abs(gap)
        return inside.odds + fraction() * (outside.odds - inside.odds)

    def _end(self, direction: int, delta_chi2: float) -> float | None:
        minima = zip(self.fit.minima, self.fit.minimum_points(), strict=True)
        allowed = [point for each, point in minima if each["chi2"] < self.fit.chi2 + delta_chi2]
        end = -math.inf
        for point in sorted(allowed, key=lambda point: -direction * self.odds(point)[0]):
            if math.isfinite(end) and direction * self.odds(point)[0] < -2 * _NONE_OR_ALL:
                break  # where there is no flux at all, no gradient leads back
            end = max(end, direction * self._walk(point, direction, math.sqrt(delta_chi2)))
            if end == math.inf:
                return None
        return float(scipy.special.expit(direction * end))

    def ends(self) -> tuple[float | None, float | None]:
        """The 1σ interval; or, if one side does not close, the other's one-sided 95% limit."""
        lower = self._end(-1, 1.0)
        upper = self._end(1, LIMIT_DELTA_CHI2 if lower is None else 1.0)
        if upper is None and lower is not None:
            lower = self._end(-1, LIMIT_DELTA_CHI2)
        return self.ends() if self.profiler.update_fit() else (lower, upper)
