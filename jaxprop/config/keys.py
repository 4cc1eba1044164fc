"""The spelling of a config's keys."""

from collections.abc import Mapping
from typing import Any

from jaxprop.errors import InputError
from jaxprop.model.model import PART_KINDS


def normal_key(name: str) -> str:
    """Keys are read in any case, but a pulsar's name keeps its own."""
    pulsar, dot, key = name.rpartition(".")
    return pulsar + dot + "_".join(key.lower().split())


def flattened(table: Mapping[str, Any]) -> dict[str, Any]:
    """TOML reads Geminga.distance = 250 as a table within a table."""
    flat = {}
    for key, value in table.items():
        nested = isinstance(value, dict) and key.lower() not in PART_KINDS
        for name, item in (
            {f"{key}.{k}": v for k, v in value.items()} if nested else {key: value}
        ).items():
            if normal_key(name) in flat:
                raise InputError(f"{name} is given twice", about=name)
            flat[normal_key(name)] = keys_lowered(item)
    return flat


def keys_lowered(value: Any) -> Any:
    if isinstance(value, list):
        return [keys_lowered(item) for item in value]
    if isinstance(value, dict) and len({key.lower() for key in value}) < len(value):
        raise InputError(f"one of {', '.join(value)} is given twice", about=list(value))
    return (
        {normal_key(key): item for key, item in value.items()} if isinstance(value, dict) else value
    )
