"""Tables of plain numbers: a covariance, or the models of a scan."""

import numpy as np

from jaxprop.data.files.table import split_tables
from jaxprop.data.files.text import read_file
from jaxprop.data.files.units import parse_unit
from jaxprop.data.formats import tables_in
from jaxprop.storage import PathLike


def read_matrix(path: PathLike) -> np.ndarray:
    """A square table of numbers, such as a covariance."""
    table = split_tables(read_file(path).text)[0]
    table.pad_rows(len(table.rows))
    return np.array(table.numbers())


def read_columns(path: PathLike) -> dict[str, np.ndarray]:
    """A table of numbers, by the names in its header."""
    table = tables_in(path, least_numbers=1)[0]
    if table.headings is not None:
        names = [heading.name for heading in table.headings]
        units = [1 if unit is None else parse_unit(unit) for _, unit in table.headings]
        if None in units:
            raise table.text.fault(0, f"cannot read the unit of {names[units.index(None)]}")
        return {n: v * u for n, v, u in zip(names, np.array(table.numbers()).T, units, strict=True)}
    width = table.width()
    for line, names in table.header_candidates():
        if len({name.lower() for name in names if name[:1].isalpha()}) == len(names) == width:
            table.refuse_strays(line)
            table.pad_rows(width)
            return dict(zip(names, np.array(table.numbers()).T, strict=True))
    raise table.text.fault(table.rows[0].line, f"found no header with {width} different names")
