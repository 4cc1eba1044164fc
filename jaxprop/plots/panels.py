"""One panel of a figure: data sets of one kind, the model's curves, and the residuals below."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import cycle
from types import MappingProxyType
from typing import NamedTuple

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from jaxprop.analysis.curves import BROADBAND_RATIO
from jaxprop.datasets.dataset import Dataset, PlotAxes
from jaxprop.datasets.identity import pulsar_of
from jaxprop.datasets.views import PHOTON_SPECTRUM, View, panel_rows, photon_axes, view_of
from jaxprop.diagnostics import no_effect, warn
from jaxprop.observables.aperture import WHOLE, Aperture, aperture_label, is_whole
from jaxprop.plots import style
from jaxprop.plots.style import COLOURS
from jaxprop.typing import Colour, Curves, Keywords, Number

_Line = tuple[Colour, object]  # colour and dashes
_LINES: dict[str, _Line] = {
    "pulsar": (COLOURS[1], "--"),
    "secondaries": (COLOURS[2], ":"),
    "primaries": (COLOURS[3], "-."),
    "synchrotron": (COLOURS[2], ":"),
    "inverse-Compton": (COLOURS[1], "--"),
}
_FURTHER_LINES: list[_Line] = [(COLOURS[4], (0, (5, 1))), (COLOURS[5], (0, (3, 1, 1, 1)))]
_FURTHER_LINES += [("0.4", "--"), ("0.4", ":")] + [
    (colour, (0, (1, 1, 3, 1))) for colour in COLOURS[1:5]
]
_TOTAL_COLOURS = [COLOURS[0], COLOURS[5], "#332288", "#999933"]
_MARKERS = [("o", "black"), ("s", "#882255"), ("^", "#117733"), ("D", "0.45"), ("v", "#332288")]
_NAMED_POINTS = {"index": "photon index", "theta_d": r"$\theta_d$", "sigma": r"$\sigma$"}
_FAINTEST = 1e-5  # the y axis does not follow a model further below the data than this


class Series(NamedTuple):
    """One data set with its model.

    Attributes:
        prediction: the "total" at its points, and their "pull".
        bands: by label, the lower and upper edge on the grid of `curves`; the widest comes first.
    """

    dataset: Dataset
    curves: Curves
    prediction: Curves
    bands: Mapping[str, np.ndarray] = MappingProxyType({})

    @property
    def view(self) -> View:
        return view_of(self.dataset)


def component_lines(names: Iterable[str], colour: Colour = None) -> dict[str, _Line]:
    """A line for each component, which it keeps in every panel; all in one `colour`, if given."""
    further = [name for name in dict.fromkeys(names) if name not in ("x", "total", *_LINES)]
    lines = _LINES | dict(zip(further, cycle(_FURTHER_LINES)))
    return {
        name: (own if colour is None else colour, dashes) for name, (own, dashes) in lines.items()
    }


def draw_curves(
    axes: Axes,
    scales: PlotAxes,
    curves: Curves,
    label: str,
    colour: Colour,
    lines: Mapping[str, _Line],
) -> list[Artist]:
    """The total, and those of its components that are in `lines`."""
    x, weight = curves["x"] / scales.x_unit, scales.weight(curves["x"])
    drawn: list[Artist] = [*axes.plot(x, curves["total"] * weight, color=colour, label=label)]
    for name, (own, dashes) in lines.items():
        if name in curves and np.any(curves[name]):
            look = {"color": own, "ls": dashes, "lw": 1.3, "label": style.literal(name)}
            drawn += axes.plot(x, curves[name] * weight, **look)
    return drawn


def draw_points(
    axes: Axes,
    dataset: Dataset,
    scales: PlotAxes | None = None,
    marker: tuple[str, str] = _MARKERS[0],
) -> None:
    """The data. An upper limit's arrow is a fraction of the y range long, so set that first."""
    points = (view := view_of(dataset)).points()
    scales = scales or view.axes()
    weight, limits = scales.weight(points.x), points.is_limit
    x, y, errors = points.x / scales.x_unit, points.y * weight, points.errors * weight
    look: Keywords = {"color": marker[1], "elinewidth": 0.8, "zorder": 5}
    label = style.literal(view.label)
    widths = np.abs(points.bins / scales.x_unit - x)
    if not limits.all():
        # The bins of charged particles are too many and too narrow to show.
        across = None if dataset.species else widths[:, ~limits]
        shown = x[~limits], y[~limits], errors[:, ~limits], across
        axes.errorbar(*shown, fmt=marker[0], ms=3, label=label, **look)
    if limits.any():
        low, high = axes.get_ylim()
        is_log = scales.y_scale == "log" and low > 0
        length = y[limits] * (1 - (low / high) ** 0.05) if is_log else 0.05 * (high - low)
        level = dataset.data.confidence_level
        name = f"{label}, {f'{100 * level:.3g}% ' if level else ''}upper limit"
        name += "s" * bool(limits.sum() > 1)
        shown = x[limits], y[limits], length, widths[:, limits]
        axes.errorbar(*shown, fmt="_", uplims=True, label=name, **look)
    if (band := view.band()) is not None:
        edges = band[1:] * scales.weight(band[0])
        axes.fill_between(band[0] / scales.x_unit, *edges, color=marker[1], alpha=0.18, lw=0)


def finish_panel(
    axes: Axes, scales: PlotAxes, x_range: Number, y_range: Number, are_photons: bool
) -> None:
    """Set the scales, labels and limits. What these or shared axes show stays in view."""
    ranges = {"xlim": np.divide(x_range, scales.x_unit), "ylim": y_range}
    for key, before, scale, shared in (
        ("xlim", axes.get_xlim(), scales.x_scale, axes.get_shared_x_axes()),
        ("ylim", axes.get_ylim(), scales.y_scale, axes.get_shared_y_axes()),
    ):
        if any(each.has_data() for each in shared.get_siblings(axes)):
            ends = [end for end in (*ranges[key], *before) if end > 0 or scale != "log"]
            ranges[key] = min(ends), max(ends)
    axes.set(xscale=scales.x_scale, yscale=scales.y_scale)
    style.finish(axes, xlabel=scales.x_label, ylabel=scales.y_label, **ranges)
    if are_photons:
        style.name_energy_ticks(axes)


class Panel:
    """Data sets that share their axes. `draw` does everything; a live figure redraws the model."""

    def __init__(
        self, series: Sequence[Series], rows: list[int], pulsars: Sequence[str], unit: str | None
    ) -> None:
        """`rows` says which of a figure's `series` are this panel's."""
        self.rows, self.series = rows, [series[row] for row in rows]
        self.first = self.series[0].view
        self.are_photons = self.first.spectrum == PHOTON_SPECTRUM
        self.scales = photon_axes(unit) if self.are_photons else self.first.axes()
        self.components = sorted(name for each in series for name in each.curves)
        pulsar = pulsar_of(self.first.data, pulsars) if len(pulsars) > 1 else None
        self.title = self.first.title + (f" ({style.literal(pulsar)})" if pulsar else "")

    @property
    def has_residuals(self) -> bool:
        return not all(each.dataset.data.upper_limit.all() for each in self.series)

    def draw(
        self, axes: Axes, label: str, colour: Colour = None, *, residuals: bool = False
    ) -> tuple[Axes | None, list[Artist]]:
        """It gives the axes of the residuals, if any, and what `draw_model` drew."""
        x = np.concatenate([each.curves["x"] for each in self.series])
        x_range = (x.min(), x.max()) if np.ptp(x) else (x[0] / 2, 2 * x[0])
        finish_panel(axes, self.scales, x_range, self._y_range(), self.are_photons)
        below = _split_off(axes) if residuals and self.has_residuals else None
        model = self.draw_model(axes, below, label, colour)
        for each, marker in zip(self.series, cycle(_MARKERS)):
            draw_points(axes, each.dataset, self.scales, marker)
        if below is not None:
            self._finish_residuals(axes, below)
        style.legend(axes)
        if not style.is_on_axes(model[0]):
            style.remark(axes, "The model lies outside these axes.")
        else:
            names = set(map(style.literal, self.components))
            style.name_hidden(axes, [each for each in model if each.get_label() in names])
        return below, model

    def draw_model(
        self, axes: Axes, below: Axes | None, label: str, colour: Colour = None
    ) -> list[Artist]:
        """All that changes with the parameters. A `colour` is for every curve."""
        drawn: list[Artist] = []
        lines = component_lines(self.components, colour)
        colours = cycle(_TOTAL_COLOURS if colour is None else [colour])
        for (alike, note), own in zip(self._distinct_curves(), colours, strict=False):
            curves, scales = alike[0].curves, self.scales
            drawn += draw_curves(axes, scales, curves, label + note, own, {} if drawn else lines)
            x, weight = curves["x"] / scales.x_unit, scales.weight(curves["x"])
            for (name, band), alpha in zip(
                reversed([*alike[0].bands.items()]), (0.3, 0.15), strict=False
            ):
                look = {"color": own, "alpha": alpha, "lw": 0, "label": name}
                drawn.append(axes.fill_between(x, *(band * weight), **look))
            for each in alike:
                drawn += self._draw_model_at_limits(axes, each, own)
                drawn += self._draw_as_measured(axes, each, own)
        if below is not None:
            for each, marker in zip(self.series, cycle(_MARKERS)):
                drawn += self._draw_residuals(below, each, marker)
        return drawn

    def _distinct_curves(self) -> Iterator[tuple[list[Series], str]]:
        """The series that share each curve, and what tells that curve from the others."""

        def aperture(each: Series) -> Aperture:
            return getattr(each.dataset.data, "aperture", None)

        def width(each: Series) -> float:
            return np.inf if is_whole(aperture(each)) else float(aperture(each) or 180)

        def is_same(first: Curves, second: Curves) -> bool:
            return np.array_equal(first["x"], second["x"]) and np.allclose(
                first["total"], second["total"], rtol=2e-3, atol=0, equal_nan=True
            )

        groups: list[list[Series]] = []
        for each in sorted(self.series, key=width, reverse=True):
            if twins := [group for group in groups if is_same(group[0].curves, each.curves)]:
                twins[0].append(each)
            else:
                groups.append([each])
        apertures = [aperture(group[0]) for group in groups]
        for group, own in zip(groups, apertures, strict=True):
            note = ""
            if self.are_photons and apertures not in ([None], [WHOLE]) and any(apertures):
                note = f", {aperture_label(own)}"
            if apertures.count(own) > 1:
                note += f", for {style.literal(group[0].dataset.data.name)}"
            yield group, note

    def _draw_model_at_limits(self, axes: Axes, each: Series, colour: Colour) -> Sequence[Artist]:
        """A limit holds for a whole bin, whose model may differ from the curve at its centre."""
        limits = each.dataset.data.upper_limit
        if not limits.any() or each.dataset.point_names:
            return []
        x = each.view.points().x[limits]
        y = each.prediction["total"][limits] * self.scales.weight(x)
        look = {"color": colour, "mfc": "white", "ms": 5, "label": "model for each limit"}
        return axes.plot(x / self.scales.x_unit, y, "o", **look)

    def _draw_as_measured(self, axes: Axes, each: Series, colour: Colour) -> Sequence[Artist]:
        if (found := each.view.as_measured(each.prediction["total"])) is None:
            return []
        x, y = found[0] / self.scales.x_unit, found[1] * self.scales.weight(found[0])
        look = {"color": colour, "ls": "--", "marker": "o" * (len(x) == 1), "mfc": "white"}
        return axes.plot(x, y, **look, label="model, through each template")

    def _draw_residuals(self, axes: Axes, each: Series, marker: tuple[str, str]) -> list[Artist]:
        dataset, pulls, unit = each.dataset, each.prediction["pull"], self.scales.x_unit
        if not dataset.point_names:
            x, used = each.view.points().x / unit, ~dataset.data.upper_limit
            return [*axes.plot(x[used], pulls[used], marker[0], color=marker[1], ms=3)]
        # Different quantities, which all stand at the data set's one energy.
        drawn: list[Artist] = []
        for name, pull, shape in zip(dataset.point_names, pulls, cycle("osD^v")):
            label = _NAMED_POINTS.get(name) or style.literal(name)
            look: Keywords = {"color": marker[1], "mfc": "none", "ms": 5, "label": label}
            drawn += axes.plot(dataset.energy[0] / unit, pull, shape, **look)
        return drawn

    def _finish_residuals(self, axes: Axes, below: Axes) -> None:
        axes.tick_params(labelbottom=False)
        axes.set_xlabel("")
        below.axhspan(-1, 1, color="0.9", zorder=0)
        below.axhline(0, color=COLOURS[0], lw=1)
        pulls = np.concatenate(
            [s.prediction["pull"][~s.dataset.data.upper_limit] for s in self.series]
        )
        largest = max(3, 1.25 * np.abs(pulls[np.isfinite(pulls)]).max(initial=0))
        below.tick_params(which="both", direction="in", top=True, right=True)
        below.set(
            ylim=(-largest, largest), xlabel=self.scales.x_label, ylabel=r"Residual [$\sigma$]"
        )
        if any(each.dataset.point_names for each in self.series):
            style.legend(below, fontsize="x-small", labelspacing=0.2, handletextpad=0.2)

    def _y_range(self) -> tuple[float, float]:
        """It holds the data, and the model wherever there are data."""
        measured, predicted, peaks = [], [], []
        for each in self.series:
            points, curves = each.view.points(), each.curves
            weight = self.scales.weight(points.x)
            curve = curves["total"] * self.scales.weight(curves["x"])
            errors = np.where(points.is_limit, 0, points.errors)
            measured += [points.y * weight, (points.y + errors[1]) * weight]
            if self.scales.y_scale != "log":
                measured.append((points.y - errors[0]) * weight)
            if (band := each.view.band()) is not None:
                measured.append(np.ravel(band[1:] * self.scales.weight(band[0])))
            if each.dataset.point_names:
                predicted.append(np.interp(each.dataset.energy, curves["x"], curve))
            else:
                predicted.append(each.prediction["total"] * weight)
            peaks.append(curve if self.are_photons else predicted[-1])
        data, model, peak = (
            v[np.isfinite(v)] for v in map(np.concatenate, (measured, predicted, peaks))
        )
        if self.scales.y_scale != "log":
            both = np.append(data, model)
            margin = 0.08 * (np.ptp(both) or np.abs(both).max() or 1.0)
            return both.min() - margin, both.max() + margin
        data = next(v[v > 0] for v in (data, model, np.ones(1)) if np.any(v > 0))
        model = model[model > _FAINTEST * data.min()]
        low = min(data.min() / self.scales.margin, model.min(initial=np.inf) / 2)
        if self.are_photons and (x := self.series[0].curves["x"])[-1] > BROADBAND_RATIO * x[0]:
            # The minimum between the synchrotron and inverse-Compton peaks stays in view.
            low = min(low, max(peak.min(initial=np.inf) / 2, data.min() / 1e3))
        return low, 1.6 * max(data.max(), min(peak.max(initial=0), data.max() / _FAINTEST))


def panels_of(series: Sequence[Series], pulsars: Sequence[str], unit: str | None) -> list[Panel]:
    """`pulsars` are a population's names, and `unit` is that of the photons' energy flux."""
    rows = panel_rows([each.view for each in series], pulsars)
    return [Panel(series, own, pulsars, unit) for own in rows]


def warn_if_unit_is_unused(unit: str | None, has_photons: bool) -> None:
    if unit is not None and not has_photons:
        warn(no_effect("unit", "it is for spectra of photons, and this figure has none"))


def _split_off(axes: Axes) -> Axes:
    """New axes in the lowest quarter of the place of `axes`, which keeps the rest."""
    place = axes.get_subplotspec()
    if place is None:
        left, bottom, width, height = axes.get_position().bounds
        axes.set_position((left, bottom + 0.27 * height, width, 0.73 * height))
        return axes.figure.add_axes((left, bottom, width, 0.24 * height), sharex=axes)
    rows = place.subgridspec(2, 1, height_ratios=[3, 1], hspace=0.04)
    axes.set_subplotspec(rows[0])
    return axes.figure.add_subplot(rows[1], sharex=axes)
