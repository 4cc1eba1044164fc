"""`explore`: sliders in a notebook, with the model redrawn against the data as they move."""

import html
import io
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.image import imsave

from jaxprop.analysis.analysis import Analysis, starting_from
from jaxprop.analysis.checks import idle_warnings
from jaxprop.analysis.curves import CurveGrid, Snapshot
from jaxprop.analysis.parameters import ParameterTable
from jaxprop.analysis.problem import Problem
from jaxprop.diagnostics import warn
from jaxprop.errors import InputError, counted, import_extra
from jaxprop.inference.fit import fit
from jaxprop.inference.result import FitResult
from jaxprop.model.model import Source
from jaxprop.parameters.naming import canonical
from jaxprop.plots import style
from jaxprop.plots.panels import Panel, Series, panels_of, warn_if_unit_is_unused
from jaxprop.typing import Given

_STEPS = 2000  # of a slider
_DPI = 90


def explore(
    analysis: Analysis | FitResult | None = None,
    parameters: Sequence[str] | Mapping[str, Given] | None = None,
    *,
    unit: str | None = None,
) -> "Explorer":
    """Show sliders in Jupyter or Colab, with the model, the data and χ² as they move.

    The solver is compiled once, before the sliders appear. A button fits the analysis from their
    values. It needs the `explore` extra.

    Args:
        analysis: an `Analysis`, or a fit to start from its best values; `Analysis()` by default.
        parameters: the names that get a slider; by default, the free ones. A dict gives each name
            its (low, high), or None for a fit's bounds. The button holds one that is not free.
        unit: of the photons, as for `plot_spectrum`.

    Returns:
        An `Explorer`. Leave it as the last line of a cell to show it.
    """
    import_extra("ipywidgets", "explore")
    if isinstance(analysis, FitResult):
        analysis = starting_from(analysis.analysis, analysis.best)
    analysis = Analysis() if analysis is None else analysis
    if not isinstance(analysis, Analysis):
        raise InputError(f"expected an Analysis or a fit's result, not a {type(analysis).__name__}")
    return Explorer(analysis, analysis.free if parameters is None else parameters, unit)


class _LiveFigure:
    """A figure whose axes and data are rendered once, so that a move draws only the model."""

    def __init__(self, problem: Problem, model: Snapshot, unit: str | None) -> None:
        self.datasets, self.unit = problem.datasets, unit
        self.pulsars = problem.source.names
        panels = self._panels(model)
        self.has_photons = any(panel.are_photons for panel in panels)
        tops = style.panel_axes(None, len(panels), (5.8, 4.6))
        self.figure = style.figure_of(tops[0])
        self.figure.set_dpi(_DPI)
        self.axes = []
        for panel, top in zip(panels, tops, strict=True):
            below, artists = panel.draw(top, "model", residuals=True)
            top.set_title(panel.title, fontsize="medium")
            self.axes.append((top, below))
            if below is not None:  # away from the best fit, residuals are far larger
                below.set_yscale("symlog", linthresh=3)
                below.set_yticks([-30, -3, 0, 3, 30], labels=["−30", "−3", "0", "3", "30"])
                below.set_ylim(-200, 200)
            for artist in artists:
                artist.remove()
        self.canvas = FigureCanvasAgg(self.figure)
        self.canvas.draw()
        self.background = self.canvas.copy_from_bbox(self.figure.bbox)

    def _panels(self, model: Snapshot) -> list[Panel]:
        series = list(map(Series, self.datasets, model.curves, model.predictions))
        return panels_of(series, self.pulsars, self.unit)

    def png(self, model: Snapshot) -> bytes:
        self.canvas.restore_region(self.background)
        for panel, (top, below) in zip(self._panels(model), self.axes, strict=True):
            for artist in panel.draw_model(top, below, "model"):
                self.figure.draw_artist(artist)
                artist.remove()
        image, quick = io.BytesIO(), {"compress_level": 1}
        imsave(image, np.asarray(self.canvas.buffer_rgba()), format="png", pil_kwargs=quick)
        return image.getvalue()


def _slider_ranges(analysis: Analysis, parameters: Given) -> tuple[Problem, dict[str, Any]]:
    """The problem with each of these parameters in it, and the ends of each one's slider."""
    parameters = [parameters] if isinstance(parameters, str) else parameters
    given = dict(parameters) if isinstance(parameters, Mapping) else dict.fromkeys(parameters)
    if not given:
        raise InputError("there is nothing to explore; name some parameters", about="parameters")
    names = list(dict.fromkeys(map(canonical, given)))
    of_the_fit = {name: ends for name, ends in analysis.bounds.items() if name in names}
    stated = {name: ends for name, ends in given.items() if ends is not None}
    choices = ParameterTable().updated(free=given, bounds=of_the_fit).updated(bounds=stated)
    problem, table = analysis.likelihood.at(analysis.start).with_choices(choices)
    ranges = {name: table.bounds[name] for name in names}
    for name, (low, high) in ranges.items():
        value = float(problem.parameters()[name])
        if not low <= value <= high:
            raise InputError(f"{name} starts at {value:g}, outside its range, {low:g} to {high:g}")
        fit_low, fit_high = analysis.bounds.get(name, (low, high))
        if low < fit_low or high > fit_high:
            raise InputError(
                f"the range of {name} leaves its bounds, {fit_low:g} to {fit_high:g}; widen those"
            )
    warn(*idle_warnings(names, problem))
    return problem.with_resting({*names, *analysis.free}), ranges


class Explorer:
    """What `explore` returns. It shows itself in a notebook, and keeps what you chose there.

    Attributes:
        values: the present value of each slider's parameter, and of each free one.
        chi2: at those values, priors included; NaN if they are unphysical.
        result: the last fit that the button made, or None.
        sliders: the ipywidgets slider of each parameter, by name. Setting a `value` moves it.
        button, image, status: the other widgets.
        widget: the box that holds them all.
    """

    def __init__(self, analysis: Analysis, parameters: Given, unit: str | None) -> None:
        widgets = import_extra("ipywidgets", "explore")
        self._analysis = analysis
        self._problem, ranges = _slider_ranges(analysis, parameters)
        known = self._problem.parameters()
        self.values = {name: float(known[name]) for name in (*ranges, *analysis.free)}
        self.result: FitResult | None = None
        self._grid = CurveGrid(self._problem.datasets, analysis.model.names, coarse=True)
        self._is_fitting = False
        self._figure = _LiveFigure(self._problem, self._snapshot(), unit)
        warn_if_unit_is_unused(unit, self._figure.has_photons)

        self.sliders = {name: self._slider(widgets, name, *ranges[name]) for name in ranges}
        self.button = widgets.Button(description="Fit from here", disabled=not analysis.free)
        self.button.on_click(lambda _: self._on_click())
        self.image = widgets.Image(
            format="png", layout={"max_width": "100%", "align_self": "flex-start"}
        )
        self.status, self._report = widgets.HTML(), widgets.HTML()
        controls = widgets.VBox([*self.sliders.values(), self.button, self.status])
        side_by_side = widgets.Box([controls, self.image], layout={"flex_flow": "row wrap"})
        self.widget = widgets.VBox([side_by_side, self._report])
        self._redraw()

    def _ipython_display_(self) -> None:
        import_extra("IPython.display", "explore").display(self.widget)

    @property
    def model(self) -> Source:
        """The model at the present `values`."""
        return self._analysis.likelihood.at(self.values).source

    def fit(self) -> FitResult:
        """Do what the button does: fit from the present values, and move the sliders to the best.

        Returns:
            The `FitResult` of that one descent, which is also kept as `result`.
        """
        self.result = fit(starting_from(self._analysis, self.values), starts=1)
        self._is_fitting = True
        try:
            for name in self.sliders.keys() & self.result.best.keys():
                _widen(self.sliders[name], self.result.best[name])
                self.sliders[name].value = self.result.best[name]
        finally:
            self._is_fitting = False
        self.values |= self.result.best
        self._figure = _LiveFigure(self._problem, self._snapshot(), self._figure.unit)
        self._redraw()
        self._report.value = _preformatted(self.result)
        return self.result

    def _slider(self, widgets: Any, name: str, low: float, high: float) -> Any:
        declared = self._problem.declarations()[name]
        unit = declared.unit.removeprefix("log10 of ")
        kind = widgets.FloatSlider
        if declared.is_logarithmic(low):
            # The margin keeps a value on a bound from being rounded off it.
            kind, low, high = widgets.FloatLogSlider, np.log10(low) - 1e-12, np.log10(high) + 1e-12
        slider = kind(
            value=self.values[name],
            min=low,
            max=high,
            step=(high - low) / _STEPS,
            description=f"{name} [{unit}]" if 0 < len(unit) < 10 else name,
            readout_format=".4g",
            style={"description_width": "140px"},
            layout={"width": "440px"},
        )
        slider.observe(lambda change: self._on_move(name, change.new), "value")
        return slider

    def _snapshot(self) -> Snapshot:
        return Snapshot(self._problem.at(self.values), self._grid)

    def _redraw(self) -> None:
        self.chi2 = np.nan
        with self._errors_shown():
            model = self._snapshot()
            self.chi2, self.image.value = model.chi2, self._figure.png(model)
            lines = [f"χ² = {model.chi2:.2f} for {counted(self._analysis.points, 'point')}"]
            if len(model.data_chi2) > 1 or self._analysis.priors:
                pairs = zip(self._analysis.data, model.data_chi2, strict=True)
                lines += [f"{chi2:9.2f} from {data.label}" for data, chi2 in pairs]
            if self._analysis.priors:
                lines.append(f"{model.chi2 - sum(model.data_chi2):9.2f} from the priors")
            if not np.isfinite(model.chi2):
                lines = ["The model cannot be solved at these values."]
            self.status.value = _preformatted("\n".join(lines))

    def _on_move(self, name: str, value: float) -> None:
        if not self._is_fitting and not _is_rounding(self.sliders[name], self.values[name], value):
            self.values[name], self._report.value = float(value), ""
            self._redraw()

    def _on_click(self) -> None:
        self.button.disabled, self.button.description = True, "Fitting…"
        try:
            with self._errors_shown(), warnings.catch_warnings():
                warnings.simplefilter("ignore")  # the result keeps them, and the report shows them
                self.fit()
        finally:
            self.button.disabled, self.button.description = False, "Fit from here"

    @contextmanager
    def _errors_shown(self) -> Iterator[None]:
        """A notebook hides what a widget's callback raises."""
        try:
            yield
        except InputError as error:
            self.status.value = _preformatted(f"Error: {error}")


def _position(slider: Any, value: float) -> float:
    """On the scale of the slider's `min`, `max` and `step`."""
    return np.log10(value) if hasattr(slider, "base") else value


def _is_rounding(slider: Any, old: float, new: float) -> bool:
    """A browser rounds each value that it is sent to a step, and sends that back as a move."""
    before, after = ((_position(slider, v) - slider.min) / slider.step for v in (old, new))
    return abs(after - round(before)) < 0.01 < abs(before - round(before))


def _widen(slider: Any, value: float) -> None:
    """A fit may end beyond a range that is narrower than its bounds."""
    position = _position(slider, value)
    slider.min, slider.max = min(slider.min, position), max(slider.max, position)


def _preformatted(text: object) -> str:
    return f'<pre style="line-height: 1.3; white-space: pre-wrap">{html.escape(str(text))}</pre>'
