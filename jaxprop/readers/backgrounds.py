"""Reads a table of secondary positrons, as `read_data` would, but with no need of errors."""

import re
from typing import Any

import numpy as np

from jaxprop.datasets.measurement import Measurement, refuse_rows
from jaxprop.diagnostics import warn
from jaxprop.errors import InputError
from jaxprop.readers.convert import Converter
from jaxprop.readers.data import converted, find_data_set
from jaxprop.readers.formats import opened, tables_in
from jaxprop.readers.plausibility import COVERED, SECONDARIES, Shape, remedy, shape_of_background
from jaxprop.readers.selection import Candidate
from jaxprop.readers.size_limits import RowLimit
from jaxprop.readers.table import Table
from jaxprop.typing import Keywords, TableSource

BACKGROUND_OPTIONS = ("columns", "energy_unit", "flux_unit", "experiment")


def implausibility(spectrum: np.ndarray, is_unit_assumed: bool = False) -> str | None:
    """Why these energies and fluxes are unlike secondary positrons, if they are."""
    shape = shape_of_background(spectrum)
    if SECONDARIES.rules_out(shape) or (is_unit_assumed and not SECONDARIES.holds(shape)):
        return f"its {shape} is implausible for secondary positrons"
    return None


def _spectrum(arrays: dict[str, np.ndarray]) -> np.ndarray:
    """Energies and fluxes, rising, less the zeros that a code writes at the ends of its grid."""
    energy, flux = arrays["energy"], arrays["value"]
    Measurement(energy, flux, np.ones_like(flux))  # the same checks as for data
    filled = energy[flux > 0]
    inside = (energy >= filled.min(initial=np.inf)) & (energy <= filled.max(initial=0))
    refuse_rows((flux == 0) & (inside | (len(filled) < 2)), "a background must be above 0")
    return np.stack([energy, flux])[:, inside][:, np.argsort(energy[inside])]


def _is_two_bare_columns(tables: list[Table]) -> bool:
    table = tables[0]
    return len(tables) == 1 and table.headings is None and table.width() == 2


def _read(source: TableSource, options: Keywords) -> np.ndarray:
    source, columns = opened(source), options.get("columns")
    try:
        chosen = find_data_set(source, columns, "positrons", options.get("experiment"), True)
    except InputError as error:
        # With no errors, two columns can only be the energy and the flux.
        if error.about != ("--columns",) or not _is_two_bare_columns(
            tables_in(source, RowLimit(100))
        ):
            raise
        chosen = find_data_set(source, "energy,value", "positrons", None)
    converter = Converter(chosen, options.get("energy_unit"), options.get("flux_unit"))
    spectrum = converted(converter, _spectrum, needs_errors=False)
    for warning in converter.warnings:
        warn(_with_own_flags(f"{chosen.table.text.path}: {warning}"))
    problem = implausibility(spectrum, converter.assumed_units)
    if problem is None:
        return spectrum
    problem = f"{chosen.table.text.path}: with {' and '.join(converter.notes[:2])}, {problem}"
    if converter.flux_unit is None:
        problem += f"; {_remedy(chosen)}"
        if implausibility(spectrum) or spectrum[0, 0] > COVERED:  # as with energies in MeV
            raise InputError(problem)
    warn(_with_own_flags(problem))
    return spectrum


def _remedy(chosen: Candidate) -> str:
    def read(energy_unit: str, flux_unit: str) -> tuple[Shape, np.ndarray]:
        spectrum = converted(Converter(chosen, energy_unit, flux_unit), _spectrum, False)
        return shape_of_background(spectrum), spectrum[0]

    advice = remedy(SECONDARIES, read, ("GeV", "MeV", "TeV"))
    return advice or "give the true --energy-unit and --flux-unit"


def _with_own_flags(message: str) -> str:
    """The shared reader advises the flags of --data."""
    message = re.sub(r"--(?=columns|energy-unit|flux-unit|experiment)", "--background-", message)
    return message.replace("e_low,e_high,value,error", "energy,value,skip")


def read_background(source: TableSource, **options: Any) -> np.ndarray:
    """Energies in GeV and fluxes, shape (2, points). `options` are `BACKGROUND_OPTIONS`."""
    try:
        return _read(source, options)
    except InputError as error:
        raise InputError(_with_own_flags(str(error))) from None
