"""The look that all figures share: colours, labels, ticks and legends."""

import textwrap
import warnings
from collections.abc import Iterator, Sequence
from itertools import product
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.figure import Figure, SubplotParams
from matplotlib.lines import Line2D
from matplotlib.ticker import (
    FixedLocator,
    FuncFormatter,
    LogFormatterSciNotation,
    LogLocator,
    NullFormatter,
)

from jaxprop.errors import InputError, counted
from jaxprop.parameters.naming import declared_unit, symbol_of
from jaxprop.runtime.latex import unit_in_latex
from jaxprop.runtime.storage import PathLike, atomically
from jaxprop.typing import Keywords, UserAxes
from jaxprop.units import energy_label

# Okabe and Ito's palette, which suits colour-blind readers.
COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9"]


def literal(text: str) -> str:
    """A user's name as plain text: no mathtext, not hidden by a leading _, and short."""
    text = "".join(c for c in text if c.isprintable())
    text = text if len(text) <= 40 else text[:39] + "…"
    text = f" {text}" if text.startswith("_") else text
    return text.replace("$", r"\$")


def parameter_label(name: str, unit_in_fit: str = "") -> str:
    """The parameter's symbol and unit. `unit_in_fit` serves where the name gives no unit."""
    label, unit = symbol_of(name, literal), declared_unit(name).removeprefix("log10 of ")
    unit = unit or unit_in_latex(unit_in_fit, literal)
    return f"{label} [{unit}]" if unit else label


def new_figure(width: float, height: float) -> Figure:
    # `legend` measures the axes before the layout is made, so these margins are close to its own.
    margins = SubplotParams(
        0.8 / width, 0.55 / height, 1 - 0.1 / width, 1 - 0.3 / height, 0.2, 0.25
    )
    return Figure(figsize=(width, height), subplotpars=margins, layout="constrained")


def panel_axes(
    ax: UserAxes, count: int, size: tuple[float, float], columns: int = 2, remedy: str = ""
) -> list[Axes]:
    """The user's `ax`, or a list of them, if given; else the `count` panels of a new figure."""
    if ax is None:
        columns = min(count, columns)
        rows = -(-count // columns)
        grid = new_figure(size[0] * columns, size[1] * rows).add_gridspec(rows, columns)
        return [grid.figure.add_subplot(grid[index]) for index in range(count)]  # type: ignore[union-attr]
    given = list(np.ravel(ax))
    if not all(isinstance(each, Axes) for each in given):
        raise InputError(f"ax must be matplotlib Axes, not a {type(ax).__name__}", about="ax")
    if len(given) != count:
        advice = f", or {remedy}" if remedy and count > 1 else ""
        raise InputError(
            f"this figure has {counted(count, 'panel')}, but ax holds {len(given)}; "
            f"give one for each{advice}",
            about="ax",
        )
    return given


def figure_of(axes: Axes) -> Figure:
    """Also of axes that lie in a subfigure."""
    return axes.figure.canvas.figure


def finish(axes: Axes, **settings: Any) -> None:
    axes.set(**settings)
    axes.tick_params(which="both", direction="in", top=True, right=True)
    choose_ticks(axes.xaxis)
    choose_ticks(axes.yaxis)


def choose_ticks(axis: Axis) -> None:
    """Over a short logarithmic range, plain numbers read better than one or two powers of ten."""
    if axis.get_scale() != "log":
        return
    low, high = axis.get_view_interval()
    is_short = high < 400 * low and low > 1e-3 and high < 1e6
    axis.set_major_locator(LogLocator(subs=(1, 2, 5) if is_short and high < 200 * low else (1,)))
    if is_short:
        axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        axis.set_minor_formatter(NullFormatter())
    else:
        axis.set_major_formatter(LogFormatterSciNotation())


def name_energy_ticks(axes: Axes) -> None:
    """Label a logarithmic axis in GeV with ticks such as "1 keV" and "10 TeV"."""
    decades = np.ptp(np.log10(axes.get_xlim()))
    if decades > 6:
        step = 2 if decades < 10 else 3
        axes.xaxis.set_major_locator(FixedLocator(list(10.0 ** np.arange(-21, 12, step))))
        axes.xaxis.set_minor_locator(LogLocator(numticks=99))
    else:
        subs = (1, 2, 5) if decades < 2 else (1, 3) if decades < 3 else (1,)
        axes.xaxis.set_major_locator(LogLocator(subs=subs, numticks=99))
    axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: energy_label(value)))
    axes.xaxis.set_minor_formatter(NullFormatter())


def _paths_of(artist: Any) -> Iterator[np.ndarray]:
    """Points all along a curve, an error bar or a band's edge, as fractions of the axes."""
    if isinstance(artist, Line2D):
        paths, is_joined = [np.asarray(artist.get_xydata())], artist.get_linestyle() != "None"
    elif isinstance(artist, LineCollection | PolyCollection):
        paths, is_joined = [np.asarray(path.vertices) for path in artist.get_paths()], True
    else:
        return
    axes: Any = artist.axes
    for path in paths:
        points = axes.transAxes.inverted().transform(artist.get_transform().transform(path))
        if is_joined and len(points) > 1:
            # A logarithmic axis puts zero far below, so that many samples would be wasted there.
            points = np.clip(points, -1, 2)
            steps = np.linspace(0, 1, 40)[:, None, None]
            points = points[:-1] + steps * np.diff(points, axis=0)
        yield points.reshape(-1, 2)


def is_on_axes(artist: Any) -> bool:
    """Whether any of a curve or a band lies within the limits. Any other artist does."""
    paths = list(_paths_of(artist))
    is_drawable = isinstance(artist, Line2D | PolyCollection)
    return not is_drawable or any(np.all((p >= 0) & (p <= 1), axis=1).any() for p in paths)


def entries_on_axes(axes: Axes) -> dict[str, Any]:
    """Each label once, with its handle, unless its curve lies outside the limits."""
    entries: dict[str, Any] = {}
    for handle, label in zip(*axes.get_legend_handles_labels(), strict=True):
        if is_on_axes(handle):
            entries.setdefault(label, handle)
    return entries


_PLACES = list(product(("upper", "lower"), ("left", "right", "center")))
_PADDING = 0.03  # around a legend, as a fraction of the axes


def legend(axes: Axes, **options: Any) -> None:
    """A legend of what is on the axes, where it hides nothing. The y axis grows to make room."""
    entries = entries_on_axes(axes)
    if not entries:
        return
    options = {"frameon": False, "fontsize": "small"} | options
    box: Any = axes.legend(entries.values(), entries, loc="upper left", **options)
    size = np.divide(box.get_window_extent().size, axes.bbox.size) + _PADDING
    points = np.concatenate(
        [p for each in (*axes.lines, *axes.collections) for p in _paths_of(each)]
    )
    # Shrink what is drawn towards the far side of the axes, until one place is free.
    for shrink, (side, corner) in product(np.linspace(1, 0.5, 11), _PLACES):
        if side == "lower" and shrink < 1 and axes.get_yscale() != "log":
            continue
        height = shrink * (points[:, 1] if side == "upper" else 1 - points[:, 1])
        left = {"left": 0, "center": 0.5, "right": 1}[corner] * (1 - size[0])
        across = (points[:, 0] > left) & (points[:, 0] < left + size[0])
        if not np.any(across & (height > 1 - size[1]) & (height < 1)):
            box.set_loc(f"{side} {corner}")
            if shrink < 1:
                ends = [0, 1 / shrink] if side == "upper" else [1 - 1 / shrink, 1]
                to_data = axes.transAxes + axes.transData.inverted()
                axes.set_ylim(*to_data.transform([(0, end) for end in ends])[:, 1])
                choose_ticks(axes.yaxis)
                if entries_on_axes(axes).keys() != entries.keys():
                    legend(axes, **options)
            return
    box.set_loc("best")


def name_hidden(axes: Axes, curves: Sequence[Any]) -> None:
    """Say which of the `curves` lie outside the limits, since the legend leaves those out."""
    places: dict[str, list[str]] = {}
    for curve in curves:
        if isinstance(curve, Line2D) and not is_on_axes(curve):
            is_below = not np.any(np.asarray(curve.get_ydata()) > axes.get_ylim()[0])
            places.setdefault("Below" if is_below else "Outside", []).append(str(curve.get_label()))
    if lines := [f"{place} these axes: {', '.join(names)}" for place, names in places.items()]:
        remark(axes, "\n".join(textwrap.fill(line, 70) for line in lines))


def remark(axes: Axes, text: str) -> None:
    """A line of small print at the foot or the head of a panel."""
    look: Keywords = {"ha": "center", "size": "small", "backgroundcolor": "white"}
    # A legend may stand there.
    box = axes.get_legend()
    is_taken = box and axes.transAxes.inverted().transform(box.get_window_extent())[0, 1] < 0.2
    height, edge = (0.96, "top") if is_taken else (0.04, "baseline")
    axes.text(0.5, height, text, transform=axes.transAxes, va=edge, **look)


def save(figure: Figure, *paths: PathLike) -> None:
    for path in paths:
        with atomically(path) as partial, warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing")
            figure.savefig(partial, dpi=150)
        # The layout is settled now, and is the slowest part of drawing.
        figure.set_layout_engine("none")
