"""`read_data`, from a bundled name, a file or a table in memory; and tables of plain numbers."""

import os
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from jaxprop.constants import SYNCHROTRON_BELOW
from jaxprop.datasets.bundled import SUMMARIES, TABLES
from jaxprop.datasets.kinds import kind_of, quantities
from jaxprop.datasets.measurement import MAX_POINTS, Measurement, RowError
from jaxprop.diagnostics import no_effect, warn
from jaxprop.errors import InputError, counted, unknown_name
from jaxprop.observables.aperture import Aperture, is_whole, read_aperture
from jaxprop.readers.cells import stated_level
from jaxprop.readers.columns import quantity_named
from jaxprop.readers.convert import Converter, fraction_scale
from jaxprop.readers.formats import opened, tables_in
from jaxprop.readers.gamma_catalogues import catalogue_summaries, is_catalogue_source
from jaxprop.readers.layouts import Layout, find_layout
from jaxprop.readers.plausibility import Shape, measured, remedy, shape_of
from jaxprop.readers.roles import check_roles
from jaxprop.readers.selection import Candidate, choose, require_assumable
from jaxprop.readers.size_limits import RowLimit
from jaxprop.readers.table import Table, split_tables
from jaxprop.readers.text import read_file
from jaxprop.runtime.storage import PathLike
from jaxprop.typing import Given, Keywords, TableSource
from jaxprop.units import from_text, in_unit, parse_unit

# So many rows are read first, to refuse a data set that is too long before reading all of it.
_FIRST_ROWS = 2 * MAX_POINTS
SUMMARY_OPTIONS = {"pulsar", "aperture", "psf"}


def read_data(
    source: TableSource,
    *,
    quantity: str | None = None,
    experiment: str | None = None,
    columns: str | Sequence[str] | None = None,
    energy_unit: str | None = None,
    flux_unit: str | None = None,
    band: float | Sequence[float] | None = None,
    psf: float | None = None,
    aperture: Aperture = None,
    pulsar: str | None = None,
    min_energy: float | None = None,
    max_energy: float | None = None,
    confidence_level: float | None = None,
    longitude: Sequence[float] | None = None,
    latitude: Sequence[float] | None = None,
    unmasked_fraction: float | None = None,
) -> Any:
    """Read a measurement; `print` it to see what was understood.

    Args:
        source: a file; an astropy Table, a pandas DataFrame, a dict of arrays, gammapy's
            FluxPoints or an array from `crdb.query`; a bundled name, such as "ams02-2021"; or a
            source of gammapy's 1LHAASO or HGPS catalogue, or its name. See docs/data.md.
        quantity: what the file holds, or which of several to take; see `Measurement`.
        experiment: which of several to take, by name or by a unique part of it.
        columns: what each column holds, such as "e_low,e_high,value,error"; see docs/data.md.
        energy_unit, flux_unit: such as "TeV" and "TeV-1 cm-2 s-1 sr-1". They overrule the file.
            A unit such as "GeV2 m-2 s-1 sr-1" says that the values are weighted by E³.
        band: a profile's photon energy, or its lowest and highest, in GeV.
        psf, aperture: in degrees; see `Measurement`. These and `band` may be texts with a unit,
            such as "10 arcmin".
        pulsar, min_energy, max_energy, confidence_level: see `Measurement`. The first and the
            last overrule the file.
        longitude, latitude, unmasked_fraction: likewise, of diffuse light. They overrule the file.

    Returns:
        A `Measurement` in jaxprop's units, sorted by energy or angle. A halo's published values
        give a `HaloSummary`, and those of 1LHAASO a tuple with one for each of its two arrays.

    Example:
        >>> jp.read_data("ams02-2021")
        <Measurement AMS-02 (2021): 74 bins of positrons; 0.5 to 1000 GeV>
    """
    of_points: Keywords = {"psf": psf, "aperture": aperture}
    of_points |= {"min_energy": min_energy, "max_energy": max_energy}
    of_points |= {"confidence_level": confidence_level}
    region: Keywords = {"longitude": longitude, "latitude": latitude}
    region["unmasked_fraction"] = unmasked_fraction
    if is_summary(source):
        options = dict[str, Any](quantity=quantity, experiment=experiment, columns=columns)
        options |= {"energy_unit": energy_unit, "flux_unit": flux_unit, "band": band}
        return _summaries(source, options | of_points | region | {"pulsar": pulsar})
    wanted = None if quantity is None else quantity_named(str(quantity))
    if quantity is not None and wanted is None:
        raise unknown_name("quantity", quantity, quantities())
    chosen = find_data_set(source, columns, wanted, experiment)
    converter = Converter(chosen, energy_unit, flux_unit, _photon_band(band, chosen.quantity))
    is_ratio = not (converter.kind.unit or converter.is_profile)
    if is_ratio and converter.flux_unit and not fraction_scale(converter.flux_unit):
        warn(no_effect("flux_unit", f"a {chosen.quantity} has no unit but % or a power of ten"))
    if "longitude" in converter.kind.options:
        region = {
            n: _stated_numbers(chosen.table, n) if v is None else v for n, v in region.items()
        }
    region["quantity"] = chosen.quantity
    data = converted(converter, lambda arrays: Measurement(**arrays, **region))
    data = data.select(np.argsort(data.energy if data.angle is None else data.angle))
    if overlapping := int(np.sum(data.overlaps() > 0)):
        converter.warnings.append(f"bins overlap ({overlapping} times); is an edge mistyped?")
    if data.upper_limit.all() and chosen.table.text.path not in TABLES.values():
        converter.warnings.append("it holds only upper limits")
    if confidence_level is None and data.upper_limit.any():
        of_points["confidence_level"] = stated_level(
            chosen.table, converter.cells, converter.warnings.append
        )
    elif confidence_level is not None and not data.upper_limit.any():
        warn(no_effect("confidence_level", "the data hold no upper limits"))
    if pulsar is None and kind_of(data.quantity).is_of_one_pulsar:
        pulsar = chosen.table.labelled("pulsar") or None
    if data.quantity == "gamma-flux" and chosen.guessed and data.energy.max() < SYNCHROTRON_BELOW:
        data = data.replace(quantity="x-ray-flux")
    takes_aperture = "aperture" in kind_of(data.quantity).options
    if takes_aperture and aperture is None:
        of_points["aperture"] = _stated_aperture(chosen.table, converter.warnings.append)

    text, implausibility = chosen.table.text, _implausibility(data, converter)
    if implausibility:
        implausibility = f"{text.path}: {implausibility}"
        warn(implausibility)
    else:
        require_assumable(chosen, data.energy)
    for message in converter.warnings:
        warn(f"{text.path}: {message}")
    data = data.replace(pulsar=pulsar, source=text.path.name, **of_points)
    return data.replace(
        name=chosen.experiment or text.path.stem,
        sha256=text.sha256,
        description=_describe(data, chosen, converter.notes + converter.warnings),
        doubt=implausibility if chosen.guessed or converter.assumed_units else None,
    )


def is_summary(source: Given) -> bool:
    """Whether `read_data` takes it as a halo's published values, which need no file."""
    return (isinstance(source, str) and source.lower() in SUMMARIES) or is_catalogue_source(source)


def is_named(source: Given) -> bool:
    return is_summary(source) or str(source).lower() in TABLES


def _summaries(source: Given, options: Keywords) -> Any:
    found = (
        catalogue_summaries(source) if is_catalogue_source(source) else SUMMARIES[source.lower()]
    )
    changes = {name: value for name, value in options.items() if value is not None}
    for name in sorted(changes.keys() - SUMMARY_OPTIONS):
        warn(no_effect(name, f"{getattr(source, 'name', source)} holds summary values"))
        del changes[name]
    if "aperture" in changes:
        changes["template"] = None
    return changed_summaries(found, changes)


def changed_summaries(found: Any, changes: Keywords) -> Any:
    """One summary, or each of a tuple, with these fields."""
    if isinstance(found, tuple):
        return tuple(each.replace(**changes) for each in found)
    return found.replace(**changes)


def _stated_numbers(table: Table, name: str) -> Any:
    """Those of a line such as "# Longitude: 15-125"; one alone as a number, and None for none."""
    stated = table.labelled(f"(?:galactic )?{name.replace('_', '[ _]')}")
    if re.search("rad|arc", stated):
        raise table.text.fault(0, f"its {name}, {stated[:40]!r}, must be in degrees")
    plain = re.sub("[−–]", "-", stated.replace("..", " "))
    numbers = [float(text) for text in re.findall(r"(?<![\d°])-?\d*\.?\d+", plain)]
    return numbers[0] / (100 if "%" in stated else 1) if len(numbers) == 1 else numbers or None


def _stated_aperture(table: Table, note: Callable[[str], None]) -> Any:
    stated = table.labelled("aperture")
    try:
        return read_aperture(stated or None)
    except InputError:
        note(f"its aperture, {stated[:40]!r}, is no angle; give one with --aperture")
        return None


def _photon_band(band: Given, quantity: str) -> tuple[float, ...] | None:
    if band is None:
        return None
    if "angle" not in kind_of(quantity).options:
        warn(no_effect("band", f"it is for a surface-brightness, not for {quantity}"))
        return None
    return tuple(
        np.ravel(in_unit("band", from_text("band", band, "GeV"), "GeV")).astype(float).tolist()
    )


def _laid_out(
    tables: list[Table], columns: Any, quantity: str | None, is_background: bool
) -> list[tuple[Table, Layout]]:
    names = columns.split(",") if isinstance(columns, str) else columns
    found, faults = [], {}
    for table in tables:
        try:
            layout = find_layout(table, names, quantity, is_background)
            # A workbook or FITS file may hold other tables too, such as the observing times.
            if table.title and len(tables) > 1:
                check_roles(layout.columns, needs_errors=False)
        except InputError as error:
            if not table.title:
                raise
            faults[table.title] = f"{table.title}: {error}"
        else:
            table.pad_rows(len(layout.columns))
            found.append((table, layout))
    if not found:
        problem = "found no usable table; name the columns with --columns"
        raise tables[0].text.fault(0, f"{problem} ({next(iter(faults.values()))})")
    return [(table, layout._replace(ignored_tables=tuple(faults))) for table, layout in found]


def find_data_set(
    source: TableSource,
    columns: str | Sequence[str] | None,
    quantity: str | None,
    experiment: str | None,
    is_background: bool = False,
) -> Candidate:
    if isinstance(source, str):
        source = TABLES.get(source.lower(), source)
    is_bare_name = isinstance(source, str | os.PathLike) and Path(source).stem == str(source)
    if is_bare_name and not os.path.lexists(source):
        raise unknown_name("data set or file", str(source), [*TABLES, *SUMMARIES])
    source, limit = opened(source), RowLimit(_FIRST_ROWS)
    laid_out = _laid_out(tables_in(source, limit), columns, quantity, is_background)
    if limit.is_exceeded:
        first = None
        with suppress(InputError):  # the data set that is wanted may come later
            first = choose(laid_out, quantity, experiment)
        if first and len(first.rows) > MAX_POINTS:
            problem = f"{len(first.rows)} points or more is over the limit of {MAX_POINTS}"
            raise first.table.text.fault(0, problem)
        laid_out = _laid_out(tables_in(source), columns, quantity, is_background)
    return choose(laid_out, quantity, experiment)


def converted(converter: Converter, build: Callable[..., Any], needs_errors: bool = True) -> Any:
    """`build` of the converted arrays, with every fault traced to its file and line."""
    table, layout, rows = converter.chosen[:3]
    if len(rows) > MAX_POINTS:
        raise table.text.fault(0, f"{len(rows)} points is over the limit of {MAX_POINTS}")
    header = table.preamble[-1].line if table.preamble else rows[0].line
    are_all_limits = all(any(cell.startswith("<") for cell in row.cells) for row in rows)
    try:
        check_roles(layout.columns, needs_errors and not are_all_limits)
    except InputError as error:
        raise table.text.fault(header, f"{error}; name the columns with --columns") from None
    try:
        with np.errstate(all="ignore"):
            return build(converter.arrays())
    except RowError as error:
        problem, cells = error.problem, converter.cells
        if "missing" in problem and cells.placeholders:
            problem += f"; {min(cells.placeholders):.7g} stands for no value"
        if "error is zero" in problem:
            problem += "; mark an upper limit with < before its value, or in a column is_ul"
        raise table.text.fault(cells.rows[error.row].line, problem) from None
    except InputError as error:
        raise table.text.fault(header, error) from None


def _shape(data: Measurement) -> Shape:
    return shape_of(data.energy, data.value, np.where(data.upper_limit, 0, data.error))


def _implausibility(data: Measurement, converter: Converter) -> str | None:
    if (level := converter.kind.plausible_level) is None:
        return None
    plausible, shape, chosen = measured(level), _shape(data), converter.chosen
    if not plausible.rules_out(shape) and (plausible.has_level(shape) or not chosen.guessed):
        return None

    def read(energy_unit: str, flux_unit: str) -> tuple[Shape, np.ndarray]:
        trial = Converter(chosen, energy_unit, flux_unit)
        other = converted(trial, lambda arrays: Measurement(**arrays, quantity=data.quantity))
        return _shape(other), other.energy

    problem = f"read as {data.quantity}, its {shape} is implausible; "
    problem += "set the true --quantity, --energy-unit and --flux-unit"
    # A spectrum that is too hard for any charged particle carries a power of E.
    is_weighted = converter.assumed_units and shape.spectral_index < plausible.spectral_index[0]
    advice = remedy(plausible, read, ("GeV",)) if is_weighted else None
    return f"{problem}; {advice}" if advice else problem


def _describe(data: Measurement, chosen: Candidate, notes: list[str]) -> str:
    parts = [data.outline(chosen.guessed), *notes]
    if data.upper_limit.any():
        level = f" at {data.confidence_level:.1%}" if data.confidence_level else ""
        parts.append(f"{counted(data.upper_limit.sum(), 'upper limit')}{level}")
    if data.aperture is not None:
        whole = is_whole(data.aperture)
        parts.append("of the whole halo" if whole else f"within {data.aperture:.4g} degrees")
    if data.longitude is not None and data.latitude is not None:
        box = "l from {:g} to {:g}, b from {:g} to {:g} degrees"
        parts.append(box.format(*data.longitude, *data.latitude))
        parts.append(f"an upper bound on {data.unmasked_fraction or 1:.0%} of the halos' light")
    ignored = [column.name for column in chosen.layout.columns if column.role is None]
    if ignored:
        parts.append(f"ignored columns {', '.join(ignored)}")
    if chosen.layout.ignored_tables:
        parts.append(f"ignored tables {', '.join(chosen.layout.ignored_tables)}")
    about = ", ".join(filter(None, [chosen.layout.format, chosen.experiment]))
    return f"{chosen.table.text.path.name} ({about}): {'; '.join(parts)}"


def read_matrix(path: PathLike) -> np.ndarray:
    """A square table of numbers, such as a covariance."""
    table = split_tables(read_file(path).rows_of_text, RowLimit())[0]
    table.pad_rows(len(table.rows))
    return np.array(table.numbers())


def read_columns(path: PathLike) -> dict[str, np.ndarray]:
    """A table of numbers, by the names in its header."""
    table = tables_in(path, min_numbers=1)[0]
    if table.headings is not None:
        names = [heading.name for heading in table.headings]
        units = [1 if unit is None else parse_unit(unit) for _, unit in table.headings]
        if None in units:
            raise table.text.fault(0, f"cannot read the unit of {names[units.index(None)]}")
        return {n: v * u for n, v, u in zip(names, np.array(table.numbers()).T, units, strict=True)}
    width = table.width()
    for line, names in table.header_candidates:
        if len({name.lower() for name in names if name[:1].isalpha()}) == len(names) == width:
            table.refuse_unparsed_lines(line)
            table.pad_rows(width)
            return dict(zip(names, np.array(table.numbers()).T, strict=True))
    raise table.text.fault(table.rows[0].line, f"found no header with {width} different names")
