"""`Diagnostic`: what a check has found. It becomes text only when it is shown or stored."""

import inspect
import warnings
from collections.abc import Iterable

from jaxprop.errors import listed


class Diagnostic:
    """Programs go by its `code` and `parameters`, so its `wording` is free to change.

    Attributes:
        code: the kind of finding, such as "on-bound".
        wording: a template for `str.format`, in which {names} lists the parameters.
        parameters: the names of the parameters or settings that it is about.
        details: the template's other values.
    """

    def __init__(self, code: str, wording: str, *parameters: str, **details: object) -> None:
        self.code, self.wording, self.parameters, self.details = code, wording, parameters, details

    def __str__(self) -> str:
        return self.wording.format(names=listed(self.parameters or [""]), **self.details)

    def __repr__(self) -> str:
        return f"<Diagnostic {self.code}: {self}>"

    def __eq__(self, other: object) -> bool:
        return repr(self) == repr(other)

    def __hash__(self) -> int:
        return hash(repr(self))


def no_effect(name: str, reason: str) -> Diagnostic:
    """For a setting that was accepted, but changes nothing."""
    return Diagnostic("no-effect", "{names} has no effect: {reason}.", name, reason=reason)


def as_text(diagnostics: Iterable[Diagnostic]) -> list[str]:
    """Each finding once."""
    return list(dict.fromkeys(map(str, diagnostics)))


def warn(*messages: Diagnostic | str) -> None:
    """Each as a `UserWarning` that points at the user's own line of code."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("jaxprop."):
        frame, level = frame.f_back, level + 1
    for message in dict.fromkeys(map(str, messages)):
        warnings.warn(message, stacklevel=level)


def stored_diagnostic(
    text: str, code: str = "stored", parameters: Iterable[str] = ()
) -> Diagnostic:
    """One from a file, which keeps the words that it had."""
    return Diagnostic(str(code), "{text}", *map(str, parameters), text=text)
