"""The spelling of a config's keys, and the line that each stands on."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

from jaxprop.data.files.text import Text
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
                raise InputError(f"{name} is given twice")
            flat[normal_key(name)] = keys_lowered(item)
    return flat


def keys_lowered(value: Any) -> Any:
    if isinstance(value, list):
        return [keys_lowered(item) for item in value]
    if isinstance(value, dict) and len({key.lower() for key in value}) < len(value):
        raise InputError(f"one of {', '.join(value)} is given twice")
    return (
        {normal_key(key): item for key, item in value.items()} if isinstance(value, dict) else value
    )


def line_of(text: Text, message: str) -> int | None:
    """The first line that sets what `message` is about: its quoted name, else a key in it."""

    def find(words: Iterable[str], pattern: str) -> int | None:
        for word in words:
            for number, line in enumerate(text.lines, 1):
                if re.search(pattern.format(re.escape(word)), line.partition("#")[0], re.I):
                    return number
        return None

    quoted = re.findall(r"^unknown [a-z ]+ '(.*?)'", message)
    if quoted:
        return find(quoted, r"(?<![\w-]){}(?![\w-])")
    words = re.findall(r"\w+", message)[:6]
    return find([*words, *(word.removeprefix("log10_") for word in words)], r"""\b{}["']?\s*=""")
