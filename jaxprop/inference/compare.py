"""`compare`: collects the intervals of one fit, or of several of the same data, for a table."""

import json
import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from jaxprop.config.describe import describe_data
from jaxprop.datasets.data import Data
from jaxprop.diagnostics import warn
from jaxprop.errors import InputError, counted, listed
from jaxprop.inference.checks import ERROR_CAVEATS
from jaxprop.inference.derived import derived_interval, derived_quantity
from jaxprop.inference.intervals import Interval, parameter_intervals
from jaxprop.inference.posterior import Posterior, underlying_fit
from jaxprop.inference.profile import profiles_of
from jaxprop.inference.profile_result import Profile, read_profiles
from jaxprop.inference.result import FitResult, load_result
from jaxprop.inference.sample import has_chains, stored_draws
from jaxprop.inference.table import STATISTICS, FitTable
from jaxprop.typing import Given

# What describes a data set without entering χ².
_LABELS = (
    "name",
    "source",
    "sha256",
    "description",
    "doubt",
    "pulsar",
    "min_energy",
    "max_energy",
    "aperture",
)


def _numbers_of(data: Data) -> str:
    described = describe_data(data)
    ignored = _LABELS if described.get("fit_limits") else (*_LABELS, "confidence_level")
    return json.dumps({k: v for k, v in described.items() if k not in ignored}, sort_keys=True)


def _require_same_data(results: Mapping[str, FitResult]) -> None:
    def outline(fit: FitResult) -> str:
        return listed([f"{counted(d.fitted_points, 'point')} of {d.label}" for d in fit.data])

    (name, first), *others = results.items()
    for other_name, other in others:
        if sorted(map(_numbers_of, first.data)) != sorted(map(_numbers_of, other.data)):
            difference = f"{outline(first)}, against {outline(other)}"
            if outline(first) == outline(other):
                difference = f"both have {outline(first)}, but with other values or errors"
            raise InputError(
                f"{name} and {other_name} are fits of different data ({difference}), so their "
                "chi2, AIC and BIC cannot be compared"
            )


def _warnings(
    results: Mapping[str, FitResult], intervals: Mapping[str, Mapping[str, Interval]]
) -> tuple[str, ...]:
    def is_distrusted(interval: Interval) -> bool:
        return interval.method == "curvature" and bool(interval.caveats)

    messages = [f"{name} did not converge." for name, fit in results.items() if not fit.converged]
    priors = {json.dumps(fit.config.get("priors", {}), sort_keys=True) for fit in results.values()}
    if len(priors) > 1:
        messages.append("The priors differ, and each one counts as a point in chi2 and in BIC.")
    messages += [
        f"{name}: {warning}"
        for name, fit in results.items()
        if any(is_distrusted(intervals[name][parameter]) for parameter in fit.free)
        for warning in fit.diagnostics
        if warning.code in ERROR_CAVEATS
    ]
    return tuple(messages)


def _named(fits: Given) -> dict[str, Any]:
    """A stored fit is named by its folder, or by its whole path if that is not enough."""
    names = []
    for number, fit in enumerate(fits, 1):
        path = Path(fit).absolute() if isinstance(fit, str | os.PathLike) else Path(f"fit {number}")
        names.append(path.parent.name if path.name in ("result.json", "chains.nc") else path.name)
    if len(set(names)) < len(names):
        names = [
            str(f) if isinstance(f, str | os.PathLike) else n
            for n, f in zip(names, fits, strict=True)
        ]
    if len(set(names)) < len(names):
        raise InputError("a fit is given twice")
    return dict(zip(names, fits, strict=True))


def _opened(given: Given) -> tuple[FitResult | Posterior, list[Profile]]:
    """A run, and the profiles in its folder. A folder with both chains and profiles gives those."""
    if isinstance(given, FitResult | Posterior):
        return given, []
    if not isinstance(given, str | os.PathLike):
        raise InputError(f"expected a fit's result or its folder, not a {type(given).__name__}")
    folder = Path(given)
    try:
        if (folder / "profiles.json").is_file():
            result = load_result(folder)
            return result, profiles_of([result], read_profiles(folder / "profiles.json"))[0]
        if has_chains(folder):
            return stored_draws(folder), []
    except InputError as error:
        if not (folder / "result.json").exists():
            raise
        result = load_result(folder)
        warn(f"{folder} is tabulated without its profiles or chains: {error}.")
        return result, []
    return load_result(folder), []


def _with_missing(name: str, fit: FitResult, known: list[Profile], progress: bool) -> list[Profile]:
    """Have the fit compute the profiles that are not `known`, and give those that still hold."""
    before = fit.chi2
    try:
        fit.add_profiles([each.name for each in known], progress)
    except InputError as error:  # as when a stored fit needs a class of the user's
        warn(f"{name} is tabulated without profile intervals: {error}.")
    return known if fit.chi2 == before else []


def compare(
    *fits: Given,
    profiles: Sequence[Profile] = (),
    derived: Sequence[str | Callable[..., Any]] | Mapping[str, Given] = (),
    intervals: bool = True,
    progress: bool = False,
) -> FitTable:
    """Tabulate one fit, or several of the same data, with symbols, units, AIC and BIC.

    A parameter is given with its posterior quantiles or its profile interval where those exist,
    and else with the error from the curvature of χ². Where that would mislead, the profile is
    computed. Footnotes name the method. Fits of different data are refused.

    Args:
        *fits: results of `fit` or `sample`, or their folders; or a list of them; or a dict that
            names them. A folder brings its profiles.json, or else its chains.nc.
        profiles: results of `profile`. Each goes with the fit that it was made from.
        derived: further rows, as for `derive`: names such as "theta_d", or functions. In a dict,
            the key labels the row, as in "$t_c$ [yr]".
        intervals: whether to compute profiles. If not, a footnote marks each misleading error.
        progress: whether to show the progress of profiles and of derived quantities.

    Returns:
        A `FitTable`; print it, or `save` it as text, CSV or LaTeX.
    """
    given = fits[0] if len(fits) == 1 and isinstance(fits[0], Mapping | list | tuple) else fits
    named = given if isinstance(given, Mapping) else _named(given)
    if not named:
        raise InputError("give at least one fit")
    if isinstance(derived, Mapping):
        quantities = [derived_quantity(each, str(name)) for name, each in derived.items()]
    else:
        alone = isinstance(derived, str) or callable(derived)
        quantities = list(map(derived_quantity, [derived] if alone else derived))
    runs, stored = zip(*map(_opened, named.values()), strict=True)
    results = {str(n): underlying_fit(run) for n, run in zip(named, runs, strict=True)}
    _require_same_data(results)
    taken = {"fit", "converged", *STATISTICS, *(n for fit in results.values() for n in fit.values)}
    for quantity in quantities:
        if quantity.name in taken:
            raise InputError(f"two rows are named {quantity.name}; name the functions in a dict")
        taken.add(quantity.name)

    cells = {}
    passed = profiles_of(runs, profiles)
    for name, run, of_folder, of_caller in zip(results, runs, stored, passed, strict=True):
        found = [*of_folder, *of_caller]
        if intervals and isinstance(run, FitResult):
            found = _with_missing(name, run, found, progress)
        chi2 = None
        while chi2 != results[name].chi2:  # a share's profile may find a better minimum
            found = [] if chi2 else found
            chi2, of_run = results[name].chi2, (found, progress, intervals)
            cells[name] = parameter_intervals(run, found) | {
                each.name: derived_interval(run, each, *of_run) for each in quantities
            }
    symbols = {each.name: each.symbol for each in quantities}
    return FitTable(results, _warnings(results, cells), cells, symbols)
