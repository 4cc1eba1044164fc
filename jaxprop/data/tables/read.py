"""`read_data`: from a bundled name, a file or a CRDB query to a data set."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxprop.data.bundled import SUMMARIES, TABLES
from jaxprop.data.files.table import Table, split_tables
from jaxprop.data.files.text import read_text
from jaxprop.data.measurement import MOST_POINTS, Measurement, RowError
from jaxprop.data.quantities import CHARGED
from jaxprop.data.tables.convert import Converter
from jaxprop.data.tables.galprop import galprop_tables, is_galprop
from jaxprop.data.tables.layouts import Layout, check_roles, crdb_query_table, find_layout
from jaxprop.data.tables.selection import Candidate, choose
from jaxprop.errors import InputError, no_effect, unknown_name, warn
from jaxprop.storage import PathLike
from jaxprop.units import in_unit

# The median of E³Φ above 5 GeV, in GeV² m⁻² s⁻¹ sr⁻¹, lies well inside these for real data.
_PLAUSIBLE: dict[str, tuple[float, float]] = {
    "positrons": (2, 45),
    "electrons": (20, 600),
    "all-electrons": (10, 600),
}


def read_data(
    source: PathLike | np.ndarray,
    *,
    quantity: str | None = None,
    experiment: str | None = None,
    columns: str | Sequence[str] | None = None,
    energy_unit: str | None = None,
    flux_unit: str | None = None,
    band: float | Sequence[float] | None = None,
    psf: float | None = None,
    aperture: float | None = None,
) -> Any:
    """Read a measurement, sorted by energy or angle; `print` it to see what was understood.

    Args:
        source: a file, an array from `crdb.query`, or a bundled name: "ams02-2021", "ams02-2014",
            "hawc-geminga" or "hawc-monogem". The last two give a `HaloSummary`.
        quantity: what the file holds, or which of several to take; see `Measurement`.
        experiment: which of several to take, by name or by a unique part of it.
        columns: what each column holds, such as "e_low,e_high,value,error"; see docs/data.md.
        energy_unit, flux_unit: such as "TeV" and "TeV-1 cm-2 s-1 sr-1". They overrule the file.
            A unit such as "GeV2 m-2 s-1 sr-1" says that the values are weighted by E³.
        band: a profile's photon energy, or its lowest and highest, in GeV.
        psf, aperture: in degrees; see `Measurement`.
    """
    if isinstance(source, str) and source.lower() in SUMMARIES:
        options: dict[str, Any] = {
            "quantity": quantity,
            "experiment": experiment,
            "columns": columns,
        }
        options |= {"energy_unit": energy_unit, "flux_unit": flux_unit}
        for name, value in (options | {"band": band, "psf": psf, "aperture": aperture}).items():
            if value is not None:
                warn(no_effect(name, f"{source} holds summary values"))
        return SUMMARIES[source.lower()]
    chosen = choose(_tables(source, columns), quantity, experiment)
    # An astropy unit's text is what a user would have typed.
    energy_unit, flux_unit = (u if u is None else str(u) for u in (energy_unit, flux_unit))
    if chosen.quantity == "positron-fraction" and flux_unit not in (None, "%"):
        warn(no_effect("flux_unit", "a fraction has no unit but %"))
    bands = _photon_band(band, chosen.quantity)
    converter = Converter(
        chosen.layout.columns,
        chosen.rows,
        chosen.quantity,
        chosen.notes,
        energy_unit,
        flux_unit,
        bands,
    )
    data = _converted(
        chosen, converter, lambda arrays: Measurement(**arrays, quantity=chosen.quantity)
    )
    data = data.select(np.argsort(data.energy if data.angle is None else data.angle))
    text = chosen.table.text
    doubt = _doubt(data, bool(chosen.guessed))
    if doubt:
        doubt = f"{text.path}: {doubt}"
        warn(doubt)
    return data.replace(
        name=chosen.experiment or text.path.stem,
        source=text.path.name,
        sha256=text.sha256,
        description=_describe(data, chosen, converter.said),
        doubt=doubt if chosen.guessed or converter.assumed_units else None,
        psf=psf,
        aperture=aperture,
    )


def _photon_band(band: Any, quantity: str) -> tuple[float, ...] | None:
    if band is None:
        return None
    if quantity != "surface-brightness":
        warn(no_effect("band", f"it is for a surface-brightness, not for {quantity}"))
        return None
    return tuple(np.ravel(in_unit("band", band, "GeV")).astype(float).tolist())


def _tables(source: Any, columns: str | Sequence[str] | None) -> list[tuple[Table, Layout]]:
    if isinstance(source, np.ndarray):
        if columns is not None:
            warn(no_effect("columns", "the result of crdb.query names its own"))
        return [crdb_query_table(source)]
    if not isinstance(source, str | os.PathLike):
        raise InputError(
            f"data must be a name, a file or a CRDB array, not {type(source).__name__}"
        )
    path = TABLES.get(source.lower(), Path(source)) if isinstance(source, str) else Path(source)
    if not os.path.lexists(path) and not path.suffix and len(path.parts) == 1:
        raise unknown_name("data set or file", str(source), [*TABLES, *SUMMARIES])
    text = read_text(path)
    if columns is None and is_galprop(text):
        return galprop_tables(text)
    names = columns.split(",") if isinstance(columns, str) else columns
    found = [(table, find_layout(table, names)) for table in split_tables(text)]
    for table, layout in found:
        table.pad_rows(len(layout.columns))
    return found


def _converted(chosen: Candidate, converter: Converter, build: Any, errors: bool = True) -> Any:
    """`build` of the converted arrays, with every fault traced to its file and line."""
    text, rows = chosen.table.text, chosen.rows
    if len(rows) > MOST_POINTS:
        raise InputError(f"{text.path}: {len(rows)} points is over the limit of {MOST_POINTS}")
    header = chosen.table.preamble[-1].line if chosen.table.preamble else rows[0].line
    try:
        check_roles(chosen.layout.columns, errors)
    except InputError as error:
        raise text.fault(header, f"{error}; name the columns with --columns") from None
    try:
        with np.errstate(all="ignore"):
            axes = converter.axes()
            return build(axes | converter.values(axes["energy"]))
    except RowError as error:
        raise text.fault(rows[error.row].line, error.problem) from None
    except InputError as error:
        raise text.fault(header, error) from None


def _doubt(data: Measurement, guessed_quantity: bool) -> str | None:
    high = data.energy >= 5
    if data.quantity not in _PLAUSIBLE:
        return None
    rows = high if high.any() else np.argmax(data.energy)
    level = np.median(data.energy[rows] ** 3 * data.value[rows])
    least, most = _PLAUSIBLE[data.quantity]
    if not guessed_quantity:
        least, most = least / 10, most * 10
    if least < level < most:
        return None
    return (
        f"read as {data.quantity}, its E³Φ of {level:.3g} GeV² m⁻² s⁻¹ sr⁻¹ is implausible; "
        "set the true --quantity, --energy-unit and --flux-unit"
    )


def _describe(data: Measurement, chosen: Candidate, said: list[str]) -> str:
    profile = data.angle is not None
    low, high = data.angle_bins() if profile else data.energy_bins()
    kind = "points" if np.array_equal(low, high) else "bins"
    span = f"{low.min():.4g} to {high.max():.4g} {'degrees' if profile else 'GeV'}"
    parts = [f"{len(data)} {kind} of {data.quantity}{chosen.guessed}", span, *said]
    if data.upper_limit.any():
        parts.append(f"{data.upper_limit.sum()} upper limits")
    ignored = [column.name for column in chosen.layout.columns if column.role is None]
    if ignored:
        parts.append(f"ignored columns {', '.join(ignored)}")
    about = ", ".join(filter(None, [chosen.layout.format, chosen.experiment]))
    return f"{chosen.table.text.path.name} ({about}): {'; '.join(parts)}"


def read_background(path: PathLike, **options: Any) -> tuple[np.ndarray, np.ndarray]:
    """Energies (GeV) and positron fluxes of a table that needs no errors."""
    chosen = choose(_tables(path, options.pop("columns", None)), "positrons", None)
    converter = Converter(chosen.layout.columns, chosen.rows, CHARGED[0], chosen.notes, **options)

    def build(arrays: dict[str, np.ndarray]) -> Measurement:
        value = arrays["value"]
        if np.any(value <= 0):
            raise RowError(int(np.argmax(value <= 0)), "a background must be above 0")
        return Measurement(arrays["energy"], value, value)

    table = _converted(chosen, converter, build, errors=False)
    order = np.argsort(table.energy)
    return table.energy[order], table.value[order]


def read_matrix(path: PathLike) -> np.ndarray:
    """A square table of numbers, such as a covariance."""
    table = split_tables(read_text(path))[0]
    table.pad_rows(len(table.rows))
    return np.array(table.numbers())


def read_columns(path: PathLike) -> dict[str, np.ndarray]:
    """A table of numbers, by the names in its header."""
    table = split_tables(read_text(path), least_numbers=1)[0]
    width = table.width()
    for line, names in table.header_candidates():
        if len({name.lower() for name in names if name[:1].isalpha()}) == len(names) == width:
            table.refuse_strays(line)
            table.pad_rows(width)
            return dict(zip(names, np.array(table.numbers()).T, strict=True))
    raise table.text.fault(table.rows[0].line, f"found no header with {width} different names")
