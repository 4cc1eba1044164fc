"""`plot_fit` and `plot_spectrum`: models against their data."""

import os
from collections.abc import Sequence

import numpy as np
from matplotlib.colors import is_color_like
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from jaxprop.analysis.analysis import Analysis, with_nothing_free
from jaxprop.analysis.curves import CurveGrid, Snapshot
from jaxprop.datasets.dataset import Dataset, PlotAxes
from jaxprop.datasets.identity import chosen_pulsar
from jaxprop.datasets.kinds import as_dataset
from jaxprop.datasets.views import FLUX_LABEL, PHOTON_SPECTRUM, photon_axes, view_of
from jaxprop.diagnostics import no_effect, warn
from jaxprop.errors import InputError, counted, require_name
from jaxprop.inference.bands import curves_with_bands
from jaxprop.inference.posterior import Posterior, underlying_fit
from jaxprop.inference.profile import point_at_limits
from jaxprop.inference.result import FitResult, evaluate_again, is_reproduced
from jaxprop.inference.sample import load_run
from jaxprop.model.model import Source
from jaxprop.observables.aperture import Aperture, aperture_label, read_aperture
from jaxprop.observables.checks import checked_source
from jaxprop.observables.particles import positron_flux, rank
from jaxprop.observables.sky import BROADBAND, Pairs
from jaxprop.parameters.declaration import ENERGY
from jaxprop.plots import style
from jaxprop.plots.panels import (
    Series,
    component_lines,
    draw_curves,
    finish_panel,
    panels_of,
    warn_if_unit_is_unused,
)
from jaxprop.runtime.compilation import on_host
from jaxprop.solvers.select import select_solver
from jaxprop.typing import Colour, Curves, Given, Number, UserAxes

_SIZE = (5.8, 4.2)  # inches, of a panel without residuals
_LEADING = 5  # pulsars of a population that get a curve
_DEPTH = 1e-4  # of its peak, to which a spectrum with no data is shown
_NEGLIGIBLE = 1e-3  # E³Φ in GeV² m⁻² s⁻¹ sr⁻¹; with a lower peak, the axes reach the solver's error


def plot_fit(
    result: FitResult | Posterior, *, unit: str | None = None, ax: UserAxes = None
) -> Figure:
    """A `Figure` of every data set of a fit, with the model's components, the residuals and χ².

    Data sets of one spectrum share a panel, and so do all photon fluxes of one pulsar. The curves
    are those stored in the result. For a fit to upper limits alone, they are solved for at the
    efficiency's 95% limit. `plot_spectrum` gives a plainer figure, with an error band.

    Args:
        result: of `fit`; or of `sample`, which adds the 68% and 95% bands.
        unit: as for `plot_spectrum`.
        ax: matplotlib axes to draw on, or a list with one for each panel. The lowest quarter of
            each goes to the residuals.
    """
    if not isinstance(result, FitResult | Posterior):
        raise InputError(f"expected the result of fit or sample, not a {type(result).__name__}")
    fit = underlying_fit(result)
    series, label = _stored_series(result, ("95%", "68%"))
    panels = panels_of(series, fit.config.get("population", {}).get("names", ()), unit)
    warn_if_unit_is_unused(unit, any(panel.are_photons for panel in panels))
    size = (5.8, 4.9) if any(panel.has_residuals for panel in panels) else _SIZE
    all_axes = style.panel_axes(ax, len(panels), size, remedy="use plot_spectrum")
    for panel, axes in zip(panels, all_axes, strict=True):
        panel.draw(axes, label, residuals=True)
        chi2 = sum(fit.data_chi2[row] for row in panel.rows)
        points = sum(fit.data[row].fitted_points for row in panel.rows)
        summary = rf"$\chi^2$ = {chi2:.1f} for {counted(points, 'point')}"
        if not points:
            summary = "limits, not fitted"
        elif fit.limits:
            summary = ", ".join(
                f"{style.parameter_label(name)} < {limit:.2g}" for name, limit in fit.limits.items()
            )
        state = "" if fit.converged else "; NOT CONVERGED"
        axes.set_title(f"{panel.title}: {summary}{state}", fontsize="medium")
    return style.figure_of(all_axes[0])


def _stored_series(
    result: FitResult | Posterior, levels: Sequence[str]
) -> tuple[list[Series], str]:
    """With a posterior's bands at these `levels`; and the label of the total."""
    fit = underlying_fit(result)
    datasets = list(map(as_dataset, fit.data))
    if isinstance(result, Posterior):
        edges = {"95%": [0, 4], "68%": [1, 3]}
        bands = [{f"posterior, {n}": each[edges[n]] for n in levels} for each in result.bands]
        return list(map(Series, datasets, fit.curves, fit.predictions, bands)), "best fit"
    if not fit.limits:
        return list(map(Series, datasets, fit.curves, fit.predictions)), "best fit"
    # The best fit to limits alone is no signal, which would leave the axes empty.
    likelihood, point = fit.analysis.likelihood, point_at_limits(fit)
    curves, predictions = likelihood.curves(point), likelihood.evaluate(point).predictions
    return list(map(Series, datasets, curves, predictions)), "model at the 95% limit"


def _fitted_series(result: FitResult, intervals: bool) -> list[Series]:
    """With each curve's 68% band."""
    likelihood, best = result.analysis.likelihood, evaluate_again(result)
    datasets = likelihood.problem.datasets
    has_band = result.free and result.converged and not likelihood.problem.has_only_limits
    lacks_profiles = set(result.misleading) - {each.name for each in result.profiles}
    if not has_band or (lacks_profiles and not (intervals and is_reproduced(result))):
        return list(map(Series, datasets, likelihood.curves(best.point), best.predictions))
    curves, edges = curves_with_bands(result)
    predictions = likelihood.evaluate(result.minimum_points()[0]).predictions
    return list(map(Series, datasets, curves, predictions, [{"68% band": e} for e in edges]))


def plot_spectrum(
    target: Given,
    quantity: str | None = None,
    *,
    data: Given = None,
    pulsar: str | None = None,
    energy: ArrayLike | None = None,
    aperture: Aperture = None,
    unit: str | None = None,
    label: str | None = None,
    color: Colour = None,
    ax: UserAxes = None,
    intervals: bool = True,
) -> Figure:
    """A `Figure` of the spectra of a model, fit or posterior, with components, data and 68% band.

    There is one panel for each spectrum of charged particles, as E³Φ, and one for all photons of
    each pulsar, as E² dN/dE. Energies on the axes are in GeV, whatever their ticks say. A fit's
    band is propagated from the curvature of χ²; where that misleads, it follows the fit's
    `intervals`. A posterior's is between the 16% and 84% quantiles of its draws. A fit to upper
    limits alone is drawn at the efficiency's 95% limit.

    Args:
        target: a `Model` or a `Population`; an `Analysis`, for its starting values; the result of
            `fit` or `sample`; or the folder of a stored one.
        quantity: which spectrum to draw: "positrons", "electrons", "all-electrons",
            "positron-fraction" or "photons". By default, all that have data. A model without data
            gives its own interstellar "positrons", or its "photons" from radio to PeV.
        data: for a model, data as for `Analysis`. The default backgrounds and solar modulation are
            then included.
        pulsar: whose photons to draw, in a population.
        energy: for a model without data, the energies of its curves; GeV, shape (energies,).
        aperture: for a model's photons, as for `gamma_flux`; by default the whole sky.
        unit: of the photons' E² dN/dE: an energy such as "TeV", which is then per cm² and s, or an
            energy flux such as "W m-2". The default is "erg".
        label, color: of the model's curve, to tell several apart on one `ax`.
        ax: matplotlib axes to draw on, or a list with one for each panel.
        intervals: whether to compute the profiles that a fit's band needs. If not, it is left out.

    Example:
        >>> figure = jp.plot_spectrum(jp.fit(jp.Analysis(fix=["spectral_index"])))
        >>> [text.get_text() for text in figure.axes[0].get_legend().get_texts()]
        ['best fit', 'pulsar', 'secondaries', '68% band', 'AMS-02 (2021) positrons']
    """
    target = load_run(target) if isinstance(target, str | os.PathLike) else target
    if not isinstance(target, Source | Analysis | FitResult | Posterior):
        raise InputError(
            f"expected a model, an Analysis, or the result of fit or sample, not a "
            f"{type(target).__name__}"
        )
    if color is not None and not is_color_like(color):
        raise InputError(f"color must be one of matplotlib's, not {color!r}", about="color")
    photon_axes(unit)  # refuses a bad unit before anything is solved
    if isinstance(target, Source) and data is None:
        return _plot_source(target, quantity, pulsar, energy, aperture, unit, label, color, ax)
    if isinstance(target, Source):
        target = with_nothing_free(target, data)
    elif data is not None:
        raise InputError("data is for a model; an analysis, a fit or a posterior has its own")
    for name, value in {"energy": energy, "aperture": aperture}.items():
        if value is not None:
            warn(no_effect(name, "the curves follow the data"))

    analysis = target if isinstance(target, Analysis) else underlying_fit(target).analysis
    problem, pulsars = analysis.likelihood.problem, analysis.model.names
    wanted = _chosen_rows(problem.datasets, analysis.model, quantity, pulsar)
    if isinstance(target, Analysis):
        model = Snapshot(problem.with_resting(()), CurveGrid(problem.datasets, pulsars))
        series, name = list(map(Series, problem.datasets, model.curves, model.predictions)), "model"
    elif isinstance(target, Posterior) or target.limits:
        series, name = _stored_series(target, ("68%",))
    else:
        series, name = _fitted_series(target, intervals), "best fit"
    if isinstance(target, FitResult | Posterior) and not target.converged:
        warn("This run has not converged, so do not quote its curves.")

    panels = [panel for panel in panels_of(series, pulsars, unit) if panel.rows[0] in wanted]
    warn_if_unit_is_unused(unit, any(panel.are_photons for panel in panels))
    all_axes = style.panel_axes(ax, len(panels), _SIZE, remedy="choose a quantity or a pulsar")
    for panel, axes in zip(panels, all_axes, strict=True):
        panel.draw(axes, label or name, color)
        if len(panels) > 1:
            axes.set_title(panel.title, fontsize="medium")
    return style.figure_of(all_axes[0])


def _chosen_rows(
    datasets: Sequence[Dataset], source: Source, quantity: str | None, pulsar: str | None
) -> list[int]:
    """The indices of the data sets that `plot_spectrum` is asked for."""
    names = {row: view.spectrum for row, view in enumerate(map(view_of, datasets)) if view.spectrum}
    if not names:
        raise InputError("these data hold no spectrum; plot_fit draws profiles and dipoles")
    if quantity is not None and quantity not in names.values():
        held = ", ".join(dict.fromkeys(names.values()))
        raise InputError(
            f"these data hold no {quantity!r}; choose from {held}, or draw a model without data",
            about="quantity",
        )
    rows = [row for row, name in names.items() if name == (quantity or name)]
    if (index := chosen_pulsar(source, pulsar, "pulsar")) is not None:
        rows = [row for row in rows if datasets[row].pulsar_index == index]
        if not rows:
            raise InputError(f"these data hold no {quantity or 'photons'} of {source.names[index]}")
    return rows


def _plot_source(
    source: Source,
    quantity: str | None,
    pulsar: str | None,
    energy: Number,
    aperture: Aperture,
    unit: str | None,
    label: str | None,
    colour: Colour,
    ax: UserAxes,
) -> Figure:
    """`plot_spectrum` of a model without data."""
    source, spectrum = checked_source(source, populations=True), quantity or "positrons"
    require_name("quantity of a model", spectrum, ("positrons", PHOTON_SPECTRUM))
    if (row := chosen_pulsar(source, pulsar, "pulsar")) is not None:
        source = source.member_at(row)
    if energy is not None:
        energy = np.unique(ENERGY.checked("energy", energy))
        if len(energy) < 2:
            raise InputError("energy must hold two or more values", about="energy")
    if spectrum == PHOTON_SPECTRUM:
        if len(source.names) > 1:
            raise InputError(f"choose whose photons to draw, as in pulsar={source.names[0]!r}")
        x, aperture = BROADBAND if energy is None else energy, read_aperture(aperture)
        curves = Pairs(source.member_at(0)).broadband(x, aperture) | {"x": x}
        return plot_broadband(curves, aperture, unit, label, colour, ax)
    warn_if_unit_is_unused(unit, False)
    if aperture is not None:
        warn(no_effect("aperture", 'it is for the quantity "photons"'))
    name = "all pulsars" if len(source.names) > 1 else "pulsar"
    scales, curves = PlotAxes(FLUX_LABEL, power=3), _positrons(source, energy)
    if 0 < (peak := np.max(curves["total"] * scales.weight(curves["x"]))) < _NEGLIGIBLE:
        warn(
            f"The positrons at Earth are negligible: E³Φ peaks at {peak:.1g} GeV² m⁻² s⁻¹ sr⁻¹. So "
            "faint a curve may show the solver's numerical error."
        )
    return _plot_curves(curves, scales, label or name, colour, ax, crop=energy is None)


def _positrons(source: Source, energy: np.ndarray | None) -> Curves:
    if energy is None:
        energy = np.geomspace(10, np.max(source.stacked().e_max, initial=100.0), 500)
    if len(source.names) == 1:
        return {"x": energy, "total": on_host(positron_flux(source, energy))}
    ranking = rank(source, energy, None, select_solver(None, source, energy))
    # The space keeps a pulsar's name apart from "x" and "total".
    names = (f"{source.names[row]} " for row in ranking.rows[:_LEADING])
    leading = dict(zip(names, ranking.flux, strict=False))
    return {"x": energy, "total": ranking.flux.sum(axis=0), **leading}


def plot_broadband(
    curves: Curves,
    aperture: Aperture,
    unit: str | None,
    label: str | None = None,
    colour: Colour = None,
    ax: UserAxes = None,
) -> Figure:
    """The photons of one halo, as `Pairs.broadband` gives them on the grid "x"."""
    label = label or f"total, {aperture_label(aperture)}"
    return _plot_curves(curves, photon_axes(unit), label, colour, ax, are_photons=True)


def _plot_curves(
    curves: Curves,
    scales: PlotAxes,
    label: str,
    colour: Colour,
    ax: UserAxes,
    *,
    crop: bool = False,
    are_photons: bool = False,
) -> Figure:
    """One panel with no data. With `crop`, its energies span little more than the spectrum."""
    (axes,) = style.panel_axes(ax, 1, (7.0, 4.2) if are_photons else _SIZE)
    x = curves["x"]
    shown = np.nan_to_num(curves["total"] * scales.weight(x))
    peak = shown.max() or 1.0
    is_visible = shown > _DEPTH * peak
    ends = x[[0, -1]]
    if crop and is_visible.any():
        ends = np.clip(x[is_visible][[0, -1]] * (0.5, 2), *ends)
    lowest = max(_DEPTH * peak, shown.min() / 2)
    finish_panel(axes, scales, ends, (lowest, 2 * peak), are_photons)
    lines = component_lines(curves, colour)
    colour = style.COLOURS[0] if colour is None else colour
    _, *components = draw_curves(axes, scales, curves, label, colour, lines)
    style.legend(axes)
    if not is_visible.any():
        style.remark(axes, "The model gives no flux at these energies.")
    else:
        style.name_hidden(axes, components)
    return style.figure_of(axes)
