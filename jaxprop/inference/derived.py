"""`derive`: a function of the fitted parameters, with the uncertainty that they give it."""

import dataclasses
import inspect
import math
import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy

from jaxprop.analysis.problem import Problem
from jaxprop.components.flux import Pulsars
from jaxprop.errors import InputError, unknown_name
from jaxprop.inference.checks import UNDETERMINED, error_caveats, fit_caveats
from jaxprop.inference.curvature import Curvature
from jaxprop.inference.intervals import Interval, from_curvature, from_draws, parameter_intervals
from jaxprop.inference.posterior import Posterior, underlying_fit
from jaxprop.inference.profile import profiles_of
from jaxprop.inference.profile_result import LIMIT_LEVEL, ONE_SIGMA, Profile
from jaxprop.inference.result import FitResult, evaluate_again, require_reproduced
from jaxprop.inference.shares import ShareProfile, log_odds
from jaxprop.model.galaxy import Unbounded
from jaxprop.model.model import Model
from jaxprop.observables.templates import diffusion_angle
from jaxprop.parameters.declaration import ENERGY
from jaxprop.parameters.naming import Key, canonical, declared_unit, is_alias, join_name, symbol_of
from jaxprop.runtime.compilation import broadcasting
from jaxprop.runtime.console import progress_bar
from jaxprop.runtime.latex import in_latex
from jaxprop.typing import Given, Keywords, Number
from jaxprop.units import energy_label, from_text

_THETA_D_ENERGY = 2e4  # GeV, as for HAWC's value
_MAX_DRAWS, _MAX_HALO_DRAWS = 4000, 400


class DerivedQuantity(NamedTuple):
    """`function` takes the `Problem` at some values, and can be traced."""

    name: str
    function: Callable[[Problem], Number]
    symbol: str  # in LaTeX
    unit: str = ""
    is_log10: bool = False  # whether `function` gives the logarithm, as float32 ends at 10³⁸
    max_draws: int = _MAX_DRAWS
    share_of: tuple[str, float] | None = None  # a component and an energy, if it is their share


def derived_quantity(given: Given, name: str | None = None) -> DerivedQuantity:
    """For one of the package's by its name, or for a user's function; `name` labels either."""
    if not (callable(given) or isinstance(given, str)):
        raise InputError(f"a derived quantity is a name or a function, not {given!r}")
    if isinstance(given, str) and name in (None, given):
        return _named_quantity(given)
    label, _, unit = (name or getattr(given, "__name__", "function")).partition(" [")
    is_formula = "$" in label and label.count("$") % 2 == 0
    symbol = label if is_formula and label.isascii() and label.isprintable() else in_latex(label)
    if callable(given):
        return DerivedQuantity(label, _of_user(given), symbol, unit.removesuffix("]"))
    named = _named_quantity(given)
    if unit:
        raise InputError(f"{given} is in {named.unit}; leave the unit out of its label")
    return named._replace(name=label, symbol=symbol)


def _share(given: str, whose: str, at: str) -> DerivedQuantity:
    energy = float(ENERGY.checked(f"the energy of {given}", from_text(given, at, "GeV")))
    symbol = f"Share of the positrons at {energy_label(energy)} ({in_latex(whose)})"

    def share(problem: Problem) -> Number:
        return jax.nn.sigmoid(log_odds(problem, whose, energy))

    return DerivedQuantity(
        given, share, symbol, max_draws=_MAX_HALO_DRAWS, share_of=(whose, energy)
    )


def _named_quantity(given: str) -> DerivedQuantity:
    if share := re.fullmatch(r"(?:(.+)\.)?share@(.+)", given):
        return _share(given, share[1] or Pulsars.name, share[2])
    owner, local = Key.of(given)
    whose = f" ({in_latex(owner)})" if owner else ""

    def pulsar(problem: Problem) -> Model:
        if owner not in (names := problem.source.names):
            advice = f"name the pulsar, as in {join_name(names[0], local)}"
            alone = f"{given} names a pulsar, but this fit has only one; use {local}"
            raise InputError(advice if names[0] else alone)
        return problem.source.member(owner)

    def pair_energy(problem: Problem) -> Number:
        model = pulsar(problem)
        return jnp.log10(model.efficiency) + model.log10_energy

    def theta_d(problem: Problem) -> Number:
        # A slab does not act on a halo, and would only warn of that.
        model = pulsar(problem).replace_fields({"galaxy": Unbounded()})
        return diffusion_angle(model, _THETA_D_ENERGY, solver=problem.solver)

    def logarithm(problem: Problem) -> Number:
        values, own = problem.parameters(), canonical(local)
        if canonical(given) in values:
            return values[canonical(given)]
        model = pulsar(problem)
        try:
            return model.parameters()[own] if own in model.parameters() else model.implied(own)
        except KeyError:
            raise InputError(f"this model has no {given}") from None

    if local == "pair_energy":
        return DerivedQuantity(given, pair_energy, rf"$W_{{e^\pm}}${whose}", "erg", is_log10=True)
    if local == "theta_d":
        symbol = rf"$\theta_d$ at 20 TeV{whose}"
        return DerivedQuantity(given, theta_d, symbol, "deg", max_draws=_MAX_HALO_DRAWS)
    if is_alias(given):
        symbol, unit = symbol_of(given, in_latex), declared_unit(given)
        return DerivedQuantity(given, logarithm, symbol, unit, is_log10=True)
    names = ["pair_energy", "theta_d", "d_inner", "d_outer", "energy", "edot", "share@100"]
    raise unknown_name("derived quantity", local, names)


def _of_user(function: Callable[..., Any]) -> Callable[[Problem], Number]:
    arguments = inspect.signature(function).parameters.values()
    positional = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)
    needed = sum(each.kind in positional and each.default is each.empty for each in arguments)
    if needed > 2:
        raise InputError("a derived function takes (model) or (model, values), and nothing else")
    if needed == 2:
        return lambda problem: function(problem.source, problem.parameters())
    return lambda problem: function(problem.source)


def derive(
    result: FitResult | Posterior,
    quantity: str | Callable[..., Any],
    *,
    profiles: Sequence[Profile] = (),
    progress: bool = False,
) -> Interval:
    """A quantity that follows from the fitted parameters, with its uncertainty.

    For a fit, the covariance is propagated through the quantity's gradient, which JAX takes. For a
    posterior, the quantity is evaluated on the draws. One that depends on a single free parameter
    takes that parameter's profile interval or limit, if it has one.

    Args:
        result: of `fit` or `sample`.
        quantity: one of these names, with its pulsar in a population, as in "Geminga.theta_d".

            - "d_inner": D₁ at 100 TeV, cm²/s. Likewise "d_outer", "energy" and "edot".
            - "theta_d": the `diffusion_angle` at 20 TeV, degrees.
            - "pair_energy": the efficiency times the spin-down energy released so far, erg.
            - "share@100": the pulsars' share of the positron flux at 100 GeV, or at any energy.
              Likewise "disc.share@100" and "secondaries.share@100". It has a profile of its own.

            Or a function written with `jax.numpy` that gives one number. It takes the model, or
            the model and a dict of every parameter, the backgrounds' included.
        profiles: results of `profile` for this fit.
        progress: whether to show the progress over a posterior's draws.

    Returns:
        An `Interval`, with `value`, `error`, `lower`, `upper` and `caveats`.

    Example:
        >>> result = jp.fit(jp.Analysis(fix=["spectral_index"]))
        >>> jp.derive(result, "pair_energy")
        pair_energy = (8.19 ± 0.33)e48 erg
          Error from the curvature of χ².
    """
    if not isinstance(result, FitResult | Posterior):
        raise InputError(f"expected the result of fit or sample, not a {type(result).__name__}")
    (own,) = profiles_of([result], profiles)
    return derived_interval(result, derived_quantity(quantity), own, progress)


@broadcasting
def derived_interval(
    run: FitResult | Posterior,
    quantity: DerivedQuantity,
    profiles: Sequence[Profile],
    progress: bool = False,
    may_profile: bool = True,
) -> Interval:
    fit = underlying_fit(run)
    if quantity.share_of and may_profile and run is fit and fit.free and not fit.limits:
        return _profiled_share(fit, quantity.name, *quantity.share_of, progress)
    likelihood, best = fit.analysis.likelihood, fit.minimum_points()[0]

    @jax.jit
    def traced(point: Number) -> Number:
        value = jnp.asarray(quantity.function(likelihood.at_point(point)), float)
        if value.size != 1:
            raise InputError(f"{quantity.name} must give one number, not the shape {value.shape}")
        return value.reshape(())

    def value_at(point: np.ndarray) -> float:
        try:
            value = float(traced(point))
        except (jax.errors.JAXTypeError, jax.errors.NonConcreteBooleanIndexError) as error:
            raise InputError(
                f"{quantity.name} cannot be differentiated; write it with jax.numpy, and without "
                "float() or an if on the parameters"
            ) from error
        if math.isnan(value) or value == math.inf or (value == -math.inf and not quantity.is_log10):
            raise InputError(
                f"{quantity.name} is {value} for this model. A halo needs a continuous history, "
                "and numbers beyond 10³⁸ need float64."
            )
        return 10**value if quantity.is_log10 else value

    name, unit, value = quantity.name, quantity.unit, value_at(best)
    if isinstance(run, Posterior):
        points = run.points[:: -(-len(run.points) // quantity.max_draws)]
        with progress_bar(f"Deriving {name}", "draws", progress, total=len(points)) as bar:
            draws = []
            for point in points:
                draws.append(value_at(point))
                bar.update()
        if np.ptp(draws) <= _rounding() * abs(value):
            return Interval(name, unit, value)
        return from_draws(name, unit, np.array(draws), run)

    gradient = np.asarray(jax.jit(jax.jacfwd(traced))(best), float) if fit.free else np.zeros(0)
    if not np.all(np.isfinite(gradient)):
        raise InputError(f"{name} has no finite derivative at the best fit")
    gradient = gradient * (math.log(10) * value if quantity.is_log10 else 1.0)
    used = _parameters_used(fit, gradient, value)
    if not used.any():
        return Interval(name, unit, value)
    names = np.array(fit.free)[used].tolist()
    of_parameter = parameter_intervals(fit, profiles)[names[0]]
    if len(names) == 1 and of_parameter.method == "profile":
        ends = [
            None if end is None else value_at(np.where(used, end, best))
            for end in (of_parameter.lower, of_parameter.upper)
        ]
        lower, upper = ends if gradient[used][0] > 0 else ends[::-1]
        # Only a monotonic function takes the ends of an interval to the ends of its own.
        if (lower is None or lower <= value) and (upper is None or upper >= value):
            changes: Keywords = {"name": name, "unit": unit, "value": value}
            return dataclasses.replace(of_parameter, **changes, lower=lower, upper=upper)

    caveats = [*fit_caveats(fit.converged, fit.diagnostics)]
    if error_caveats(fit.free, fit.diagnostics).keys() & names:
        caveats.append(
            "Propagated through a parameter whose own error does not hold; check it by sampling."
        )
    error = _propagated_error(fit, gradient, used)
    if quantity.is_log10 and error > 0.5 * value:
        caveats.append("The error is too large to be symmetric.")
    return from_curvature(name, unit, value, error, caveats)


def _profiled_share(
    fit: FitResult, name: str, whose: str, energy: float, progress: bool
) -> Interval:
    """A share is bounded, and often far from linear in the parameters, so no error propagates."""
    require_reproduced(fit)
    with progress_bar(f"Profiling {name}", "points", progress) as bar:
        profile = ShareProfile(fit, whose, energy, bar.update)
        odds, gradient = profile.odds(fit.minimum_points()[0])
        if not np.any(gradient):
            return Interval(name, "", float(scipy.special.expit(odds)))
        lower, upper = profile.ends()
    caveats = [*fit_caveats(fit.converged, fit.diagnostics)]
    caveats += [] if profile.has_converged else ["Some of the minimisations did not converge."]
    caveats += [UNDETERMINED] if lower is upper is None else []
    value = float(scipy.special.expit(profile.odds(fit.minimum_points()[0])[0]))
    level = LIMIT_LEVEL if None in (lower, upper) else ONE_SIGMA
    return Interval(name, "", value, lower, upper, "profile", level, tuple(caveats))


def _rounding() -> float:
    """The relative change below which a quantity counts as constant."""
    return math.sqrt(jnp.finfo(jnp.result_type(float)).eps)


def _parameters_used(fit: FitResult, gradient: np.ndarray, value: float) -> np.ndarray:
    """Those that move the quantity by more than rounding. The efficiency does not move θ_d."""
    space = fit.analysis.likelihood.space
    across_bounds = np.abs(gradient * space.derivative(fit.minimum_points()[0]))
    return across_bounds > _rounding() * across_bounds.max(initial=abs(value))


def _propagated_error(fit: FitResult, gradient: np.ndarray, used: np.ndarray) -> float:
    if fit.analysis.likelihood.problem.has_only_limits:
        return math.nan
    variance = gradient[used] @ fit.covariance[np.ix_(used, used)] @ gradient[used]
    if np.isfinite(variance):
        return math.sqrt(max(variance, 0))
    # The data may determine a combination of parameters that they do not determine singly.
    curvature = Curvature(fit.analysis.likelihood.space, evaluate_again(fit))
    return float(curvature.errors(np.where(used, gradient, 0)[None])[0])
