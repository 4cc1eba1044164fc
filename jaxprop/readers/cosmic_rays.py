"""The formats of cosmic-ray databases and propagation codes: SSDC's, GALPROP's and DRAGON's."""

import io
import re
from typing import Any
from xml.etree import ElementTree

import numpy as np

from jaxprop.errors import InputError
from jaxprop.readers.size_limits import RowLimit, check_shape
from jaxprop.readers.table import Heading, Row, Table, first_lines, is_comment
from jaxprop.readers.text import File
from jaxprop.units import CHARGED_FLUX_UNIT, is_number, to_number

_AXES = ("kinetic_energy", "total_energy", "rigidity")


def ssdc_tables(file: File, document: str, limit: RowLimit) -> list[Table]:
    """The XML of the ASI Space Science Data Center's database: one DATA element a row."""
    header, records = ElementTree.Element("HEADER"), list[dict[str, str]]()
    for _, element in ElementTree.iterparse(io.StringIO(document)):
        if element.tag == "HEADER":
            header = element
        elif element.tag == "DATA":
            if not limit.allows(len(records) + 1):
                break
            records.append({child.tag: (child.text or "").strip() for child in element})
            element.clear()
    if not records:
        raise InputError(f"{file.path} is neither a VOTable nor SSDC's XML, with DATA elements")

    # The database adds converted axes to the published one, which is what the flux is per.
    tags = list(dict.fromkeys(tag for record in records for tag in record))
    check_shape(file.path, len(records), len(tags))
    present = [axis for axis in _AXES if any(tag.startswith(axis) for tag in tags)]
    published = [axis for axis in present if axis in header.findtext("ORIGINAL_COLUMNS", "")]
    axis = (*published, *present, _AXES[0])[0]
    tags = [tag for tag in tags if tag.startswith((axis, "flux"))]
    units = {tag: header.findtext(f"UNITS/{axis if tag.startswith(axis) else tag}") for tag in tags}
    labels = {"Quantity": header.findtext("PARTICLE"), "Experiment": header.findtext("MISSION")}
    notes = [Row(0, [f"{label}: {value}"]) for label, value in labels.items() if value]
    rows = [Row(n, [record.get(tag, "") for tag in tags]) for n, record in enumerate(records, 1)]
    return [Table(file.origin, None, notes, rows, "SSDC XML", [Heading(*u) for u in units.items()])]


_GALPROP_ROW = re.compile(r"(?i)\s*(\S+\s+){4}(flux|ratio)\s+(\S+\s+){6}[ar]\s.*\|")
_POSITRON, _ELECTRON = "1.0", "-1.0"
_FLUXES = {
    (_POSITRON,): "positrons",
    (_ELECTRON,): "electrons",
    (_ELECTRON, _POSITRON): "all-electrons",
}


def _species(fields: list[str]) -> tuple[str, ...]:
    names = {re.sub(r"\.0+$", ".0", field.lstrip("+")) for field in fields[:3]}
    return tuple(sorted(names - {"0.0"}))


def _quantity(kind: str, above: tuple[str, ...], below: tuple[str, ...]) -> str:
    if kind == "flux":
        return _FLUXES.get(above or below, "+".join(above or below))
    if (above, below) == ((_POSITRON,), (_ELECTRON, _POSITRON)):
        return "positron-fraction"
    return f"{'+'.join(above)}/{'+'.join(below)}"


def galprop_tables(file: File, limit: RowLimit) -> list[Table] | None:
    """GALPROP's cosmic-ray database format, which CRDB also exports; a table for each set of units.

    A row holds: reference, experiment, energy unit, flux unit, "flux" or "ratio", mean, low and
    high energy, value, lower and upper error, "a" or "r" (absolute or relative errors), and then
    three Z.A species on each side of a bar.
    """
    text, groups = file.rows_of_text, dict[tuple[str, ...], Table]()
    first = next(
        (n for n, line in enumerate(text.lines[:2000]) if _GALPROP_ROW.match(line[:400])), None
    )
    if first is None:
        return None
    start = next((n for n, line in enumerate(text.lines, 1) if "====" in line), first)
    for number, line in first_lines(text, limit):
        if number <= start or is_comment(line):
            continue
        cells, _, rest = line.partition("|")
        fields = cells.split()
        if not _GALPROP_ROW.match(line[:400]) or not all(map(is_number, fields[5:11])):
            raise text.fault(number, "this is not a whole GALPROP row")
        quantity = _quantity(fields[4].lower(), _species(fields[12:]), _species(rest.split()))
        low, high = fields[9:11]
        # One error of zero means that the other holds on both sides.
        errors = [low if to_number(low) else high, high if to_number(high) else low]
        units = (*fields[2:4], fields[11].lower())
        if units not in groups:
            groups[units] = Table(text, format="GALPROP table", headings=_headings(*units))
        groups[units].rows.append(Row(number, [quantity, fields[1], *fields[5:9], *errors]))
    if not groups:
        raise InputError(f"{text.path} holds no rows of numbers")
    return list(groups.values())


def _headings(energy_unit: str, flux_unit: str, error_kind: str) -> list[Heading]:
    # The format leaves "per second" unwritten.
    if not re.search(r"(?i)(?<![a-z])s(ec)?(?![a-z])", flux_unit):
        flux_unit = f"({flux_unit}) s-1"
    error = "relative error" if error_kind == "r" else "error"
    axes = [Heading(name, energy_unit) for name in ("energy", "e_low", "e_high")]
    values = [Heading("value", flux_unit), Heading(f"{error} low"), Heading(f"{error} high")]
    return [Heading("quantity"), Heading("experiment"), *axes, *values]


_SUN_IN_GALPROP = 8.5  # kpc from the centre, where GALPROP normalises its spectra
Spectra = dict[str, dict[str, np.ndarray]]


def _dragon_spectra(file: File, images: list[Any]) -> Spectra:
    """One image for each species, on the energy grid of the primary header."""
    grid, spectra = images[0].header, {}
    for number, image in enumerate(images):
        species = [image.header.get(key, 0) for key in ("Z_", "A", "SEC", "DM", "EXTRA", "TPP")]
        if species != [1, 0, 1, 0, 0, 0]:
            continue
        if image.data.ndim > 1:
            raise InputError(
                f"{file.path} is DRAGON's whole grid; give the run's _spectrum.fits.gz, which "
                "<partialstore /> writes"
            )
        energy = grid["EKMIN"] * grid["EKIN_FAC"] ** np.arange(len(image.data))
        flux = {f"secondary positrons [{CHARGED_FLUX_UNIT}]": image.data}
        spectra[f"image {number}"] = {"energy [GeV]": energy} | flux
    if not spectra:
        raise InputError(
            f"{file.path} is DRAGON's, but has no secondary positrons (Z_=1, A=0, SEC=1)"
        )
    return spectra


def _galprop_spectra(file: File, cube: Any) -> Spectra:
    """The nuclei cube holds E² × flux, over (r, z) or (x, y, z), log10 E and the species."""
    header, spectra = cube.header, {}
    *space, log_energy = (
        header[f"CRVAL{axis}"] + header[f"CDELT{axis}"] * np.arange(header[f"NAXIS{axis}"])
        if header[f"NAXIS{axis}"] > 1
        else np.zeros(1)
        for axis in range(1, cube.data.ndim)
    )
    if not space[0][0] <= _SUN_IN_GALPROP <= space[0][-1]:
        raise InputError(
            f"{file.path}: GALPROP's grid does not hold the Sun, at {_SUN_IN_GALPROP} kpc"
        )
    for number, values in enumerate(cube.data, 1):
        if (header.get(f"NUCZ{number:03d}"), header.get(f"NUCA{number:03d}")) != (1, 0):
            continue
        for nodes, sun in zip(space, [_SUN_IN_GALPROP, 0, 0], strict=False):
            position = np.interp(sun, nodes, np.arange(len(nodes)))
            values = values @ np.maximum(1 - np.abs(np.arange(len(nodes)) - position), 0)
        if values.any():
            flux = {"positrons [MeV cm-2 s-1 sr-1]": values}
            spectra[f"species {number}"] = {"energy [MeV]": 10**log_energy} | flux
    if not spectra:
        raise InputError(f"{file.path} is GALPROP's, but has no positrons (NUCZ=1, NUCA=0)")
    return spectra


def spectra_in_images(file: File, images: list[Any]) -> tuple[str, Spectra]:
    """The code that wrote these FITS images, and the columns of each spectrum of positrons."""
    header = images[0].header
    if "EKMIN" in header and "EKIN_FAC" in header:
        return "DRAGON", _dragon_spectra(file, images)
    if "NUCZ001" in header and header["NAXIS"] in (4, 5) and "CRVAL1" in header:
        return "GALPROP", _galprop_spectra(file, images[0])
    raise InputError(
        f"{file.path} holds no table, and is neither DRAGON's spectra nor GALPROP's nuclei cube "
        "with its NUCZ and CRVAL keywords; write the spectrum as a table with units, for GALPROP "
        "under the header 'energy [MeV],flux [MeV cm-2 s-1 sr-1]'"
    )
