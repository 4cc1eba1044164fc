"""Values on a grid or table of parameters, from scans and profile maps; and their files."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from jaxprop.errors import InputError
from jaxprop.parameters.declaration import Range, as_number
from jaxprop.parameters.naming import canonical, declared_unit, is_alias
from jaxprop.runtime.console import printable
from jaxprop.runtime.storage import PathLike, atomically, read_json, write_json
from jaxprop.typing import AstropyTable, Given, Number
from jaxprop.units import CHARGED_FLUX_UNIT, as_table

MAX_MODELS = 10_000_000
MAX_VALUES = 100_000_000


@dataclass(frozen=True)
class Points:
    """Parameter values: the axes of a grid, or the columns of a table."""

    values: dict[str, np.ndarray]
    is_grid: bool

    @classmethod
    def of(
        cls, given: Mapping[str, Given], is_grid: bool, unit_of: Callable[[str], str]
    ) -> "Points":
        if not isinstance(given, Mapping) or not given:
            raise InputError("give the parameters as {name: values}, with at least one name")
        sizes = [_length(column) for column in given.values()]
        if not all(sizes) or (not is_grid and len(set(sizes)) > 1):
            kind = "a list of values" if is_grid else "a list of values, all of one length"
            raise InputError(f"each parameter needs {kind}")
        refuse_absurd(sizes if is_grid else sizes[:1])
        values = {}
        for given_name, column in given.items():
            name, is_plain_value = canonical(given_name), is_alias(given_name)
            column = np.asarray(as_number(given_name, column, unit_of(str(given_name))))
            if name in values or column.ndim != 1:
                raise InputError(f"{name} must be given once, as a flat list of values")
            Range(0 if is_plain_value else -math.inf).check(given_name, column)
            values[name] = np.log10(column) if is_plain_value else column
        return cls(values, is_grid)

    @property
    def shape(self) -> tuple[int, ...]:
        sizes = tuple(len(column) for column in self.values.values())
        return sizes if self.is_grid else sizes[:1]

    def rows(self, indices: np.ndarray) -> dict[str, np.ndarray]:
        """The models at these flat indices; the last axis of a grid runs fastest."""
        if not self.is_grid:
            return {name: column[indices] for name, column in self.values.items()}
        positions = dict(zip(self.values, np.unravel_index(indices, self.shape), strict=True))
        return {name: axis[positions[name]] for name, axis in self.values.items()}


def _length(column: Any) -> int:
    """Found without reading the column, which may be a huge range; 0 for a lone number."""
    try:
        return len(column)
    except TypeError:
        return 0


def refuse_absurd(sizes: list[int], values_each: int = 1) -> None:
    models = math.prod(sizes)
    if models > MAX_MODELS or models * values_each > MAX_VALUES:
        raise InputError(
            f"this grid has {' × '.join(map(str, sizes))} = {models:,} models "
            f"({models * values_each:,} values); the limits are {MAX_MODELS:,} and {MAX_VALUES:,}"
        )


@dataclass(frozen=True, eq=False, repr=False)
class Scan:
    """What `scan`, `profile_map` and `load_scan` return.

    Attributes:
        parameters: each scanned parameter's axis, or its column if not `is_grid`.
        is_grid: whether every combination of the axes was evaluated.
        chi2: one value per model, in the grid's shape; None for a scan of spectra.
        profiled: the best value of each parameter that was minimised over, in that shape.
        energy, flux: for a scan of spectra, GeV, and `positron_flux` with energy as the last axis.
        warnings: what to know before using the values.
    """

    parameters: dict[str, np.ndarray]
    is_grid: bool
    chi2: Number = None
    profiled: dict[str, np.ndarray] = field(default_factory=dict)
    energy: Number = None
    flux: Number = None
    warnings: tuple[str, ...] = ()

    @printable
    def __repr__(self) -> str:
        shape = " × ".join(map(str, Points(self.parameters, self.is_grid).shape))
        if self.chi2 is None:
            content = f"spectra at {len(self.energy)} energies"
        else:
            content = f"lowest chi2 = {np.fmin.reduce(self.chi2, axis=None):.2f}"
        lines = [f"<Scan of {shape} models over {', '.join(self.parameters)}; {content}>"]
        return "\n".join(lines + [f"Warning: {warning}" for warning in self.warnings])

    def to_table(self) -> AstropyTable:
        """An astropy Table of `columns`, with units."""
        columns = self.columns()
        units = {
            n: CHARGED_FLUX_UNIT if n.startswith("flux_at") else declared_unit(n) for n in columns
        }
        return as_table(columns, units, {"warnings": list(self.warnings)})

    def columns(self) -> dict[str, np.ndarray]:
        """One row per model."""
        points = Points(self.parameters, self.is_grid)
        columns = points.rows(np.arange(math.prod(points.shape)))
        if self.chi2 is not None:
            values = {"chi2": self.chi2} | self.profiled
            return columns | {name: value.ravel() for name, value in values.items()}
        fluxes = self.flux.reshape(-1, len(self.energy)).T
        names = [f"flux_at_{energy:.9g}_GeV" for energy in self.energy]
        return columns | dict(zip(names, fluxes, strict=True))


_ARRAYS = ("chi2", "energy", "flux")


def write_scan(scan: Scan, folder: Path, header: Mapping[str, Any]) -> None:
    arrays = {f"parameter:{name}": values for name, values in scan.parameters.items()}
    arrays |= {f"profiled:{name}": values for name, values in scan.profiled.items()}
    arrays |= {key: getattr(scan, key) for key in _ARRAYS if getattr(scan, key) is not None}
    with atomically(folder / "scan.npz") as partial:
        np.savez(partial, **arrays)  # type: ignore[arg-type]
    state = {"finished": True, "is_grid": scan.is_grid, "warnings": scan.warnings}
    write_json(folder / "scan.json", "scan", {**header, **state})


def load_scan(folder: PathLike) -> Scan:
    """Open a finished scan, as a `Scan`.

    Args:
        folder: its `out`.
    """
    with read_json(Path(folder) / "scan.json", "scan") as stored:
        if not stored["finished"]:
            raise InputError("this scan is unfinished; run it again to resume")
        with np.load(Path(folder) / "scan.npz") as file:
            arrays = dict(file)

        def group(prefix: str) -> dict[str, np.ndarray]:
            return {k.removeprefix(prefix): v for k, v in arrays.items() if k.startswith(prefix)}

        return Scan(
            group("parameter:"),
            stored["is_grid"],
            profiled=group("profiled:"),
            warnings=tuple(stored["warnings"]),
            **{key: arrays.get(key) for key in _ARRAYS},
        )
