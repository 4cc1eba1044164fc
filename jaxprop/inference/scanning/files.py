"""A finished scan's files."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jaxprop.errors import InputError
from jaxprop.inference.grids import Scan
from jaxprop.storage import PathLike, atomically, read_json, write_json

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
    """Open a finished scan's folder."""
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
