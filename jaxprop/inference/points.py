"""Data beside a model, as one table."""

from collections.abc import Mapping, Sequence
from typing import Any

from jaxprop.data.measurement import DataSet, HaloSummary

_PARTS = ("pulsar", "secondaries", "primaries")
_AXES = ("energy", "e_low", "e_high", "angle", "angle_low", "angle_high", "upper_limit")
AXIS_UNITS = {name: "degrees" if "angle" in name else "GeV" for name in _AXES[:-1]}


def point_columns(
    data_sets: Sequence[DataSet], predictions: Sequence[Mapping[str, Any]]
) -> dict[str, list[Any]]:
    """One row per point, with the columns that some data set fills."""
    blocks: list[Any] = []
    for data, parts in zip(data_sets, predictions, strict=True):
        kinds = data.labels if isinstance(data, HaloSummary) else [data.quantity] * len(data)
        block: dict[str, Any] = {"data_set": [data.name] * len(data), "quantity": kinds}
        block |= {name: getattr(data, name, None) for name in _AXES}
        block |= {"value": data.value, "error": data.error, "model": parts["total"]}
        blocks.append(block | {name: parts.get(name) for name in (*_PARTS, "pull")})
    return {
        name: [
            cell
            for data, block in zip(data_sets, blocks, strict=True)
            for cell in ([None] * len(data) if block[name] is None else block[name])
        ]
        for name in blocks[0]
        if any(block[name] is not None for block in blocks)
    }
