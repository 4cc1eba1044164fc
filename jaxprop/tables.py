"""Results as astropy Tables. astropy is imported only when one is asked for."""

from collections.abc import Mapping
from typing import Any

from jaxprop.units import astropy_spelling


def as_table(
    columns: Mapping[str, Any],
    units: Mapping[str, str] | None = None,
    meta: Mapping[str, Any] | None = None,
) -> Any:
    """A cell that is None is masked, and an entry of `meta` that is None is left out."""
    from astropy.table import Column, MaskedColumn, Table

    table = Table(meta={key: value for key, value in (meta or {}).items() if value is not None})
    for name, cells in columns.items():
        ours = (units or {}).get(name, "")
        # A logarithm's unit is in its name.
        unit = None if not ours or ours.startswith("log10 of") else astropy_spelling(ours)
        if isinstance(cells, list) and any(cell is None for cell in cells):
            filler = next((cell for cell in cells if cell is not None), 0.0)
            filled = [filler if cell is None else cell for cell in cells]
            table[name] = MaskedColumn(filled, mask=[cell is None for cell in cells], unit=unit)
        else:
            table[name] = Column(cells, unit=unit)
    return table
