"""`Interval`: a value with its uncertainty, from whichever method found it, and its rounding."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal

import numpy as np

from jaxprop.inference.checks import ON_BOUND, UNDETERMINED, error_caveats, fit_caveats
from jaxprop.inference.posterior import Posterior
from jaxprop.inference.profile_result import LIMIT_LEVEL, ONE_SIGMA, Profile
from jaxprop.inference.result import FitResult, unit_in
from jaxprop.runtime.console import printable

_SWAMPED = 10  # errors so many times the value would leave it few digits or none


@dataclass(frozen=True, repr=False)
class Interval:
    """What `derive` returns. Print it for the rounded value with its uncertainty.

    Attributes:
        name, unit: of the quantity.
        value: at the best fit; or, for a posterior, the median.
        lower, upper: the ends of the interval. A one-sided limit has only one, and a value with no
            uncertainty has neither; the others are None.
        method: "curvature", "profile", "posterior" or "fixed".
        level: the confidence level, or the posterior's probability, of the interval or the limit.
        caveats: why the interval should not be quoted as it stands.
    """

    name: str
    unit: str
    value: float
    lower: float | None = None
    upper: float | None = None
    method: str = "fixed"
    level: float = ONE_SIGMA
    caveats: tuple[str, ...] = ()

    @property
    def error(self) -> float:
        """Half the width of the interval; NaN if it lacks an end."""
        low, high = self.lower, self.upper
        return math.nan if low is None or high is None else (high - low) / 2

    @printable
    def __repr__(self) -> str:
        method = method_note(self) or "Error from the curvature of χ²."
        lines = [f"{self.name} = {rounded(self)} {self.unit}".rstrip().replace("= <", "<")]
        lines = [lines[0].replace("= >", ">"), *([] if self.method == "fixed" else [f"  {method}"])]
        return "\n".join(lines + [f"  Warning: {caveat}" for caveat in self.caveats])


def method_note(interval: Interval) -> str | None:
    """How it was found, unless that is by the curvature, which is the usual way."""
    level = f"{100 * interval.level:.3g}%"
    if interval.method == "posterior":
        return "Posterior median, with the 16% and 84% quantiles."
    if interval.method != "profile":
        return None
    if (interval.lower is None) != (interval.upper is None):
        return f"One-sided {level} limit, from the profile likelihood."
    return f"Profile-likelihood interval at {level}."


def rounded(interval: Interval, latex: bool = False) -> str:
    """The value and its errors, to two digits of the smaller error; or the limit, or the value."""
    value, lower, upper = interval.value, interval.lower, interval.upper
    sign, errors = "", []
    if lower is not None and upper is not None:
        errors = [upper - value, value - lower]
    elif lower is not None or upper is not None:
        sign, value = ("> ", lower) if upper is None else ("< ", upper)  # type: ignore[assignment]
    if value and errors and _is_swamped(value, errors):
        # No common power of ten would show both.
        parts = [rounded(Interval("", "", float(f"{n:.2g}")), latex).strip("$") for n in errors]
        middle = rounded(Interval("", "", float(f"{value:.3g}")), latex).strip("$")
        text = _with_errors(middle, *parts, latex=latex)
        return f"${text}$" if latex else text
    size = max(abs(number) for number in (value, *errors))
    power = _exponent(size, 4) if size and not 1e-3 <= size < 1e4 else 0
    value, *errors = (number / 10.0**power for number in (value, *errors))
    if any(errors):
        last = _exponent(min(abs(error) for error in errors if error), 2) - 1
        middle, above, below = (_to_digit(number, last) for number in (value, *errors))
        text = _with_errors(middle, above, below, latex=latex)
        text = f"({text})" if power else text
    else:
        text = f"{value:.3g}" if sign and abs(value) < 100 else f"{value:.4g}"
    if power:
        text += rf" \times 10^{{{power}}}" if latex else f"e{power}"
    return f"${sign}{text}$" if latex else sign + text


def _is_swamped(value: float, errors: Sequence[float]) -> bool:
    sizes = np.abs(errors) / abs(value)
    return bool(sizes.min() > _SWAMPED or sizes.max() > _SWAMPED**3)


def _with_errors(middle: str, above: str, below: str, *, latex: bool) -> str:
    if above == below:
        return rf"{middle} \pm {above}" if latex else f"{middle} ± {above}"
    if not latex:
        return f"{middle} +{above} −{below}"
    return (f"{{{middle}}}" if "^" in middle else middle) + f"^{{+{above}}}_{{-{below}}}"


def _exponent(number: float, digits: int) -> int:
    """The power of ten of a positive number, once that is rounded to so many digits."""
    return int(f"{number:.{digits - 1}e}".partition("e")[2])


def _to_digit(number: float, exponent: int) -> str:
    return f"{Decimal(round(number / 10.0**exponent)).scaleb(exponent):f}"


def from_curvature(
    name: str, unit: str, value: float, error: float, caveats: Sequence[str]
) -> Interval:
    """A symmetric interval; with no ends if there is no error."""
    if math.isnan(error):
        return Interval(name, unit, value, method="curvature", caveats=(*caveats, UNDETERMINED))
    ends = value - error, value + error
    return Interval(name, unit, value, *ends, "curvature", caveats=tuple(caveats))


def from_draws(name: str, unit: str, draws: np.ndarray, posterior: Posterior) -> Interval:
    low, median, high = np.quantile(draws, [0.16, 0.5, 0.84]).tolist()
    caveats = [*fit_caveats(True, posterior.fit.diagnostics)]
    caveats += [] if posterior.converged else ["The chains did not converge."]
    caveats += ["The chains missed another minimum of χ²."] * bool(posterior.missed)
    # A few divergences in a tail do not move these quantiles.
    if posterior.divergences > 0.01 * posterior.statistics["diverging"].size:
        caveats.append("Over 1% of the sampler's transitions diverged.")
    return Interval(name, unit, median, low, high, "posterior", 0.68, tuple(caveats))


def _from_profile(profile: Profile, unit: str, of_fit: Sequence[str]) -> Interval:
    ends, level, pieces = (profile.lower, profile.upper), profile.level, profile.pieces
    caveats = [*of_fit, *profile.warnings]
    if None in ends:
        level, pieces = LIMIT_LEVEL, profile.limit_pieces
        ends = (None, profile.limit) if profile.lower is None else (profile.limit, None)
    if ends == (None, None):
        caveats.append(UNDETERMINED)
    elif len(pieces) > 1:
        caveats.append("The allowed region has disjoint pieces; these are its outermost ends.")
    return Interval(profile.name, unit, profile.best, *ends, "profile", level, tuple(caveats))


def parameter_intervals(
    run: FitResult | Posterior, profiles: Sequence[Profile] = ()
) -> dict[str, Interval]:
    """Of each free parameter: from a posterior, or else a profile, a limit or the curvature."""
    if isinstance(run, Posterior):
        return {n: from_draws(n, unit_in(run.fit, n), d, run) for n, d in run.draws.items()}
    profiled = {profile.name: profile for profile in (*run.profiles, *profiles)}
    of_fit = fit_caveats(run.converged, run.diagnostics)
    of_errors = error_caveats(run.free, run.diagnostics)
    intervals = {}
    for name, error in run.errors.items():
        unit, value, caveat = unit_in(run, name), run.values[name], of_errors.get(name)
        if name in profiled:
            found = _from_profile(profiled[name], unit, of_fit)
        elif name in run.limits:
            limit = run.limits[name]
            found = Interval(name, unit, value, None, limit, "profile", LIMIT_LEVEL, of_fit)
        elif caveat in (ON_BOUND, UNDETERMINED):
            found = Interval(name, unit, value, method="curvature", caveats=(*of_fit, caveat))
        else:
            found = from_curvature(name, unit, value, error, [*of_fit, *filter(None, [caveat])])
        intervals[name] = found
    return intervals
