"""What a console shows: text in any code page, and the progress of long work."""

import shutil
import sys
from collections.abc import Callable
from functools import wraps
from typing import TypeVar

from tqdm import tqdm

_Printed = TypeVar("_Printed")


def one_line(text: str) -> str:
    """With a space in place of each line break or other control character."""
    return "".join(character if character.isprintable() else " " for character in text)


def printable(method: Callable[[_Printed], str]) -> Callable[[_Printed], str]:
    """For a `__repr__` or `__str__`, which `print` would refuse in a legacy code page."""

    @wraps(method)
    def encodable(self: _Printed) -> str:
        encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
        return method(self).encode(encoding, "backslashreplace").decode(encoding)

    return encodable


def progress_bar(label: str, unit: str, shown: bool, total: int = 0, done: int = 0) -> tqdm:
    """A terminal or a notebook sees it move. A log gets a line every 20 s."""
    is_watched = "ipykernel" in sys.modules or (shown and sys.stderr.isatty())
    # A container's terminal may report no size, and tqdm would then draw nothing.
    columns, rows = shutil.get_terminal_size()
    look = {"unit": f" {unit}", "ncols": columns - 1, "nrows": rows, "miniters": 1}
    pause = 0.2 if is_watched else 20
    return tqdm(
        None, label, total or None, initial=done, mininterval=pause, disable=not shown, **look
    )
