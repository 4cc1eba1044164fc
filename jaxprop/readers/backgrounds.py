"""Reads a table of secondary positrons, as `read_data` would, but with no need of errors."""

import re
from typing import Any

import numpy as np

from jaxprop.datasets.measurement import Measurement, refuse_rows
from jaxprop.errors import InputError, warn
from jaxprop.readers.convert import Converter
from jaxprop.readers.data import converted, find_data_set, typical_level
from jaxprop.readers.formats import opened, tables_in
from jaxprop.readers.selection import Candidate
from jaxprop.readers.table import Table

BACKGROUND_OPTIONS = ("columns", "energy_unit", "flux_unit", "experiment")
# E³Φ from 5 to 300 GeV, in GeV² m⁻² s⁻¹ sr⁻¹. Models have about 5.
_PLAUSIBLE = (0.2, 100.0)
_MARGIN = 10  # so much further off, a table is refused unless the user gives its unit
_LATEST_START = 50.0  # GeV; a table that starts above it has its energies in MeV
# How propagation codes and papers write spectra: the units of energy and of flux.
_CONVENTIONS = {
    "weighted by E³": ("GeV", "GeV2 m-2 s-1 sr-1"),
    "GALPROP's E² × flux": ("MeV", "MeV cm-2 s-1 sr-1"),
    "weighted by E²": ("GeV", "GeV m-2 s-1 sr-1"),
    "per MeV and cm²": ("MeV", "MeV-1 cm-2 s-1 sr-1"),
    "per cm²": ("GeV", "GeV-1 cm-2 s-1 sr-1"),
}


def implausibility(spectrum: np.ndarray, margin: float = _MARGIN) -> str | None:
    """Why these energies and fluxes cannot be secondary positrons, if they cannot."""
    energy, flux = spectrum
    fitted = energy <= max(300, energy[energy >= 5].min(initial=np.inf))
    level = typical_level(energy[fitted], flux[fitted])
    if _PLAUSIBLE[0] / margin < level < _PLAUSIBLE[1] * margin:
        return None
    return f"its E^3 flux of {level:.3g} GeV2 m-2 s-1 sr-1 is implausible for secondary positrons"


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


def _read(source: Any, options: dict[str, Any]) -> np.ndarray:
    source, columns = opened(source), options.get("columns")
    try:
        chosen = find_data_set(source, columns, "positrons", options.get("experiment"))
    except InputError as error:
        # With no errors, two columns can only be the energy and the flux.
        if error.about != ("--columns",) or not _is_two_bare_columns(tables_in(source, 100)):
            raise
        chosen = find_data_set(source, "energy,value", "positrons", None)
    converter = Converter(chosen, options.get("energy_unit"), options.get("flux_unit"))
    spectrum = converted(converter, _spectrum, needs_errors=False)
    problem = implausibility(spectrum, margin=1 if converter.assumed_units else _MARGIN)
    if problem is None:
        return spectrum
    problem = f"{chosen.table.text.path}: with {' and '.join(converter.notes[:2])}, {problem}"
    if converter.flux_unit is None and implausibility(spectrum):
        raise InputError(f"{problem}; {_remedy(chosen)}")
    warn(problem)
    return spectrum


def _remedy(chosen: Candidate) -> str:
    for convention, (energy_unit, flux_unit) in _CONVENTIONS.items():
        trial = converted(Converter(chosen, energy_unit, flux_unit), _spectrum, needs_errors=False)
        if implausibility(trial, margin=1) is None and trial[0, 0] <= _LATEST_START:
            return (
                f"if it is {convention}, give --energy-unit {energy_unit} --flux-unit '{flux_unit}'"
            )
    return "give the true --energy-unit and --flux-unit"


def read_background(source: Any, **options: Any) -> np.ndarray:
    """Energies in GeV and fluxes, shape (2, points). `options` are `BACKGROUND_OPTIONS`."""
    try:
        return _read(source, options)
    except InputError as error:
        # The shared reader advises the flags of --data.
        message = re.sub(
            r"--(?=columns|energy-unit|flux-unit|experiment)", "--background-", str(error)
        )
        raise InputError(message.replace("e_low,e_high,value,error", "energy,value,skip")) from None
