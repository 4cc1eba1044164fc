"""The XML of the ASI Space Science Data Center's cosmic-ray database: one DATA element a row."""

import io
from xml.etree import ElementTree

from jaxprop.data.files.table import Heading, Row, Table
from jaxprop.data.files.text import MOST_ROWS, File
from jaxprop.data.formats.by_astropy import read_by_library
from jaxprop.errors import InputError

_AXES = ("kinetic_energy", "total_energy", "rigidity")


def ssdc_tables(file: File, most_rows: int) -> list[Table] | None:
    if not "".join(file.text.lines[:5]).lstrip().upper().startswith(("<?XML", "<XML")):
        return None
    text = "\n".join(file.text.lines).lstrip()
    if "<!ENTITY" in text or text.count("<DATA>") > MOST_ROWS:
        raise InputError(
            f"{file.path} declares entities, or is over the limit of {MOST_ROWS:,} rows"
        )
    header, records = ElementTree.Element("HEADER"), []
    with read_by_library(file, "XML"):
        for _, element in ElementTree.iterparse(io.StringIO(text)):
            if element.tag == "HEADER":
                header = element
            elif element.tag == "DATA":
                records.append({child.tag: (child.text or "").strip() for child in element})
                element.clear()
            if len(records) == most_rows:
                break
    if not records:
        raise InputError(f"{file.path} has no DATA elements; the only XML read is SSDC's")

    # The database adds converted axes to the published one, which is what the flux is per.
    tags = list(dict.fromkeys(tag for record in records for tag in record))
    present = [axis for axis in _AXES if any(tag.startswith(axis) for tag in tags)]
    published = [axis for axis in present if axis in header.findtext("ORIGINAL_COLUMNS", "")]
    axis = (*published, *present, _AXES[0])[0]
    tags = [tag for tag in tags if tag.startswith((axis, "flux"))]
    units = {tag: header.findtext(f"UNITS/{axis if tag.startswith(axis) else tag}") for tag in tags}
    labels = {"Quantity": header.findtext("PARTICLE"), "Experiment": header.findtext("MISSION")}
    notes = [Row(0, [f"{label}: {value}"]) for label, value in labels.items() if value]
    rows = [Row(n, [record.get(tag, "") for tag in tags]) for n, record in enumerate(records, 1)]
    return [Table(file.origin, None, notes, rows, "SSDC XML", [Heading(*u) for u in units.items()])]
