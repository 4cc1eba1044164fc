"""The package's one error type, and the wording that messages share."""

import difflib
import importlib
import operator
import re
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from types import ModuleType
from typing import TypeVar

from jaxprop.typing import Given

_Choice = TypeVar("_Choice")


class InputError(ValueError):
    """A parameter, option or file cannot be used. The message is one line and names the cause.

    Args:
        *args: the message.
        about: the names at fault, the likeliest first. A config finds its line from these.
        section: the argument or config table that they were given in, if that matters.
    """

    def __init__(self, *args: object, about: str | Sequence[str] = (), section: str = "") -> None:
        super().__init__(*args)
        self.about = (about,) if isinstance(about, str) else tuple(about)
        self.section = section


@contextmanager
def errors_about(*names: str, section: str = "") -> Iterator[None]:
    """Add `names`, and a `section`, to what any `InputError` inside is about."""
    try:
        yield
    except InputError as error:
        error.about += names
        error.section = error.section or section
        raise


def unknown_name(kind: str, name: object, valid: Iterable[str]) -> InputError:
    """The error for a misspelt name, with the nearest valid one."""
    names = {option.lower(): option for option in valid}
    nearest = difflib.get_close_matches(str(name).lower(), names, n=1, cutoff=0.0)
    hint = f"; the nearest valid name is '{names[nearest[0]]}'" if nearest else ""
    if 1 < len(names) <= 6:
        hint += f" (choose from {', '.join(names.values())})"
    return InputError(f"unknown {kind} {name!r}{hint}", about=str(name))


def require_name(kind: str, name: object, valid: Collection[str]) -> None:
    if not isinstance(name, str) or name not in valid:
        raise unknown_name(kind, name, valid)


def checked_count(name: str, value: Given, least: int, most: int) -> int:
    """`value` as a Python int; NumPy's and JAX's integers will do."""
    with suppress(TypeError):
        if not isinstance(value, bool) and least <= operator.index(value) <= most:
            return operator.index(value)
    raise InputError(
        f"{name} must be a whole number from {least} to {most}, not {value!r}", about=name
    )


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise InputError(
            f"this needs {module.split('.')[0]}, from the '{extra}' extra: "
            f'run pip install ".[{extra}]" in the jaxprop checkout'
        ) from error


def counted(count: int, noun: str) -> str:
    """A count with its noun: "1 point", or "2 points"."""
    return f"{count} {noun}{'' if count == 1 else 's'}"


def listed(names: Sequence[str]) -> str:
    """Names in a sentence: "a", "a and b", or "a, b and c"."""
    if len(names) == 1:
        return names[0]
    return f"{', '.join(names[:-1])} and {names[-1]}"


def kind_named(what: str, name: object, choices: Mapping[str, _Choice]) -> _Choice:
    """One of `choices`; case, hyphens and underscores do not matter."""
    by_key = {choice.lower(): value for choice, value in choices.items()}
    if (key := re.sub(r"[-_ ]", "", str(name).lower())) not in by_key:
        raise unknown_name(f"{what} kind", name, choices)
    return by_key[key]
