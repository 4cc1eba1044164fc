"""The tables of docs/geminga.md, for one stored fit. Each takes up to ten minutes.

python docs/figures/geminga.py fits/geminga-lhaaso
python docs/figures/geminga.py fits/geminga-lhaaso-broken
python docs/figures/geminga.py fits/geminga-ams02-hawc
"""

import sys
from collections.abc import Callable, Iterator

import jax
import numpy as np

import jaxprop as jp
from jaxprop.analysis.analysis import starting_from
from jaxprop.datasets.data import Data
from jaxprop.inference.checks import data_chi2
from jaxprop.inference.minima import distinct, fields_at
from jaxprop.inference.minimiser import Minimum, minimise
from jaxprop.inference.result import FitResult
from jaxprop.inference.shares import ShareProfile

ERG_PER_GEV = 1.602e-3
# Starts in the valley where Geminga makes the excess, and in that of a soft disc.
BRIGHT = {"r_star": 45, "efficiency": 0.7, "spectral_index": 2.2, "e_cut": 3e5}
BRIGHT |= {"index_below": 2.2, "e_break": 2e4, "disc.spectral_index": 2.3, "disc.e_cut": 1e5}
BRIGHT |= {"disc.r_star": 60, "disc.efficiency": 0.02, "background_norm": 1}
NO_DISC = {"disc.efficiency": 1e-4}


def row(*cells: object) -> None:
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def descents(analysis: jp.Analysis, best: dict, held: dict, starts: list[dict]) -> list[Minimum]:
    """The distinct minima with some values `held`, from `best` changed by each of `starts`."""
    points = [np.array([(best | s | held)[name] for name in analysis.free]) for s in starts]
    likelihood, fixed = analysis.likelihood, np.isin(analysis.free, list(held))
    return distinct([minimise(likelihood, each, fixed=fixed) for each in points], likelihood.space)


def hypotheses(result: FitResult) -> None:
    """Each one's χ², by data set."""
    analysis, best = result.analysis, result.best
    bright = np.array([(best | BRIGHT)[name] for name in result.free])
    half = ShareProfile(result, "pulsar", 500.0, lambda: None).pulled_to(0.0, 0.02, bright).point
    ends = {"Half at 500 GeV": Minimum(analysis.likelihood.evaluate(half), 0.0, True, 0)}
    for name, held, starts in (
        ("The best fit", {}, [{}]),
        ("γ = 2.2", {"spectral_index": 2.2}, [{}, BRIGHT]),
        ("No disc", NO_DISC, [BRIGHT, BRIGHT | {"spectral_index": 1.0}]),
        ("The disc has Geminga's cutoff", {"disc.e_cut": best["e_cut"]}, [{}, BRIGHT]),
    ):
        ends[name] = descents(analysis, best, held, starts)[0]
    row("Hypothesis", "χ²", *(data.name for data in analysis.data))
    for name, end in ends.items():
        row(name, *(f"{chi2:.1f}" for chi2 in (end.chi2, *data_chi2(analysis.data, end))))
        print("  at", {n: float(f"{v:.3g}") for n, v in zip(result.free, end.point, strict=True)})


def changed(analysis: jp.Analysis, word: str, change: Callable[[Data], Data | None]) -> jp.Analysis:
    """With each data set whose label has this `word` changed, or left out."""
    data = (change(each) if word in each.label else each for each in analysis.data)
    return analysis.with_data([each for each in data if each is not None])


def variations(analysis: jp.Analysis) -> Iterator[tuple[str, jp.Analysis]]:
    def exposure(wcda: float, km2a: float) -> jp.Analysis:
        index = {"WCDA": wcda, "KM2A": km2a}
        return changed(
            analysis, "2024", lambda d: d.replace(exposure_index=index[d.name.split()[1]])
        )

    yield "Without LHAASO's halo", changed(analysis, "2024", lambda _: None)
    yield "α = 1 and 0.5", exposure(1.0, 0.5)
    if "e_break" not in analysis.free:
        yield "Without HAWC", changed(analysis, "HAWC", lambda _: None)
        yield "α = 3 and 2", exposure(3.0, 2.0)
        yield "A PSF of 0.5°", changed(analysis, "2024", lambda data: data.replace(psf=0.5))
        yield "β = 1", starting_from(analysis, {"sharpness": 1.0})
        yield "1 µG", starting_from(analysis, {"b_field": 1.0})


def answers(result: FitResult) -> None:
    """How far the answer moves."""
    row("Assumption", "χ²", "γ", "Share at 500 GeV", "Δχ² with no disc")
    for name, analysis in variations(result.analysis):
        minima = descents(analysis, result.best, {}, [{}, BRIGHT])
        fit = FitResult(**fields_at(analysis, minima, {}, "lbfgs", ()))
        share = str(jp.derive(fit, "share@500")).splitlines()[0]
        rise = descents(analysis, fit.best, NO_DISC, [BRIGHT])[0].chi2 - fit.chi2
        row(name, f"{fit.chi2:.1f}", f"{fit.best['spectral_index']:.2f}", share, f"{rise:.1f}")


def masks(result: FitResult) -> None:
    """The cost of a disc whose spectrum ends where Geminga's does."""
    row("Unmasked", "Δχ²")
    for fraction in (1.0, 0.1, 0.01):
        analysis = changed(
            result.analysis, "diffuse", lambda d, f=fraction: d.replace(unmasked_fraction=f)
        )
        same = descents(analysis, result.best, {"disc.e_cut": result.best["e_cut"]}, [{}, BRIGHT])
        row(fraction, f"{same[0].chi2 - descents(analysis, result.best, {}, [{}])[0].chi2:.1f}")


def predictions(model: jp.Model) -> None:
    """In erg/cm²/s: E² dN/dE within 10° at 10 and 100 GeV, and the flux within 10′ at 2–8 keV."""
    model, gev = model.replace(galaxy=jp.Unbounded()), np.array([10.0, 100.0])
    kev = np.geomspace(2e-6, 8e-6, 9)
    x_rays = np.trapezoid(kev**2 * jp.synchrotron_flux(model, kev, aperture=1 / 6), np.log(kev))
    fluxes = np.append(gev**2 * jp.gamma_flux(model, gev, aperture=10.0), x_rays)
    row("Predictions", *(f"{flux:.2g}" for flux in ERG_PER_GEV * fluxes))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    stored = jp.load_result(sys.argv[1])
    for quantity in ("share@100", "share@500"):
        found = jp.derive(stored, quantity)
        print(f"{found} (best: {found.value:.2g})", flush=True)
    for point in stored.minimum_points():
        predictions(stored.analysis.likelihood.at_point(point).source)
    if "disc.efficiency" in stored.free:
        hypotheses(stored)
        answers(stored)
        masks(stored)
