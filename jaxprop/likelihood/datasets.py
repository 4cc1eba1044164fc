"""The data and the tabulated background that an analysis uses, checked and cut."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxprop.data.identity import rows_named
from jaxprop.data.measurement import DataSet, HaloSummary, Measurement
from jaxprop.data.quantities import CHARGED
from jaxprop.data.tables.backgrounds import implausibility, read_background
from jaxprop.data.tables.read import read_data
from jaxprop.errors import InputError, warn
from jaxprop.likelihood.detector import Detector
from jaxprop.model.part import Range, as_number
from jaxprop.units import CHARGED_FLUX_UNIT, in_unit


def energy_range(min_energy: Any, max_energy: Any) -> tuple[float, float | None]:
    """Both ends in GeV."""
    low = Range(0, unit="GeV", closed=True).checked("min_energy", min_energy)
    if max_energy is None:
        return low, None
    return low, Range(low, unit="GeV").checked("max_energy", max_energy)


def with_ranges(data: Sequence[DataSet], ranges: Mapping[str, Any]) -> list[DataSet]:
    """`ranges` gives data sets, by name, their own lowest and highest energy in GeV."""
    changed = list(data)
    for name, ends in ranges.items():
        if np.shape(ends) != (2,):
            raise InputError(f"the range of {name} must be LOW,HIGH in GeV, not {ends!r}")
        for row in rows_named(name, data):
            item = data[row]
            if not isinstance(item, Measurement):
                raise InputError(f"{item.label} holds summary values, and takes no range")
            changed[row] = item.replace(min_energy=ends[0], max_energy=min(ends[1], 1e30))
    return changed


def _in_range(data: Measurement, lowest: float, highest: float | None) -> Measurement:
    """The points inside the data set's own range, or else inside this one."""
    lowest = lowest if data.min_energy is None else data.min_energy
    highest = (highest or np.inf) if data.max_energy is None else data.max_energy
    low, high = data.energy_bins()
    # The slack keeps an edge that a change of units has rounded.
    kept = (low >= lowest * (1 - 1e-9)) & (high <= highest * (1 + 1e-9))
    if not kept.any():
        raise InputError(
            f"{data.source or data.name} has no points from {lowest:g} to {highest:g} GeV",
            about=("min_energy", "max_energy"),
        )
    return data if kept.all() else data.select(kept)


def selected_data(data: Any, min_energy: float, max_energy: float | None) -> tuple[DataSet, ...]:
    chosen: list[DataSet] = []
    for item in data if isinstance(data, list | tuple) else [data]:
        item = item if isinstance(item, Measurement | HaloSummary) else read_data(item)
        if isinstance(item, Measurement) and item.doubt:
            raise InputError(item.doubt)
        if isinstance(item, Measurement):
            shared = (min_energy, max_energy) if item.quantity in CHARGED else (0.0, None)
            item = _in_range(item, *shared)
        if any(o.quantity == item.quantity and np.array_equal(o.value, item.value) for o in chosen):
            raise InputError(f"{item.label} is given twice, which would count its points double")
        chosen.append(item)
    if not chosen:
        raise InputError("an analysis needs at least one data set")
    return tuple(chosen)


def background_table(background: Any) -> np.ndarray | None:
    if background is None:
        return None
    if not isinstance(background, list | tuple) and not hasattr(background, "__array_namespace__"):
        return read_background(background)
    if isinstance(background, list | tuple) and len(background) == 2:
        energy, flux = background
        background = (
            in_unit("background", energy, "GeV"),
            in_unit("background", flux, CHARGED_FLUX_UNIT),
        )
    table = np.asarray(as_number("background", background))
    if table.ndim != 2 or len(table) != 2 or table.shape[1] < 2 or np.any(np.diff(table[0]) <= 0):
        raise InputError(
            "background must be a file, or (rising energies, fluxes)", about="background"
        )
    Range(0).check("the background's energies and fluxes", table)
    if doubt := implausibility(table):
        warn(f"The background is taken in GeV and {CHARGED_FLUX_UNIT}, and {doubt}.")
    return table


def require_coverage(background: np.ndarray | None, edges: np.ndarray, detector: Detector) -> None:
    """A tabulated background must span the interstellar energies behind these bin edges."""
    if background is None or not edges.size:
        return
    local, _ = detector.to_local(edges)
    first, last = background[0, [0, -1]]
    if local.min() < first or local.max() > last:
        raise InputError(
            f"the background covers {first:g} to {last:g} GeV, "
            f"but the data need {local.min():g} to {local.max():g} GeV",
            about="background",
        )


def charged_edges(data: Sequence[DataSet]) -> np.ndarray:
    """Every bin edge of the charged-particle data, in GeV."""
    charged = [d for d in data if isinstance(d, Measurement) and d.quantity in CHARGED]
    return np.concatenate([np.zeros(0), *(np.ravel(d.energy_bins()) for d in charged)])


def photon_energies(data: DataSet) -> np.ndarray:
    """The energies in GeV at which a gamma-ray data set needs photons."""
    return np.array([data.pivot]) if isinstance(data, HaloSummary) else data.energy
