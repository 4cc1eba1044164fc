"""The one place where users' files become text, and text becomes numbers."""

import codecs
import hashlib
import re
import warnings
from pathlib import Path
from typing import NamedTuple

from jaxprop.errors import InputError
from jaxprop.storage import PathLike

MOST_BYTES = 200_000_000
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
]
_LOOK_ALIKES = str.maketrans(
    dict.fromkeys("\u2212\u2010\u2011\u2012\u2013", "-")
    | dict.fromkeys("\u00a0\u2009\u202f", " ")
    | dict.fromkeys("\ufeff\u200b\x1a")
)
_NUMBER = re.compile(r"[+-]?((\d+[.,]?\d*|[.,]\d+)([ed][+-]?\d+)?|nan|inf(inity)?)", re.I | re.A)


class Text(NamedTuple):
    path: Path
    lines: list[str]
    sha256: str

    def fault(self, line: int, message: object) -> InputError:
        return InputError(f"{self.path}, line {line}: {message}")


def _decode(raw: bytes, path: Path) -> str:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return raw.decode(encoding)
    even, odd = raw[:2000:2].count(0), raw[1:2000:2].count(0)
    if max(even, odd) > len(raw[:2000]) // 4:
        return raw.decode("utf-16-be" if even > odd else "utf-16-le")
    try:
        return raw.decode("utf-8")
    except UnicodeDecodeError:
        # Legacy code pages agree on ASCII, so a wrong one can only garble a name or a unit.
        warnings.warn(f"{path} is not UTF-8; other letters are read as Windows-1252", stacklevel=1)
        text = raw.decode("utf-8", errors="surrogateescape")
        return re.sub("[\udc80-\udcff]", _as_windows, text)


def _as_windows(stray: re.Match[str]) -> str:
    return bytes([ord(stray[0]) - 0xDC00]).decode("cp1252", errors="replace")


def read_text(path: PathLike, most_bytes: int = MOST_BYTES) -> Text:
    path = Path(path)
    try:
        with path.open("rb") as stream:
            # Pipes and devices report no size, so the read is limited as well.
            too_large = path.stat().st_size > most_bytes
            raw = b"" if too_large else stream.read(most_bytes + 1)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error
    if too_large or len(raw) > most_bytes:
        raise InputError(f"{path} is over the size limit of {most_bytes / 1e6:g} MB")
    try:
        text = _decode(raw, path)
    except UnicodeDecodeError as error:
        raise InputError(f"{path} is not valid {error.encoding} text; is it cut short?") from error
    if "\0" in text:
        raise InputError(f"{path} is not a text file; export it as CSV")
    text = re.sub(r"\x1b\[[\d;]*m", "", text)  # colours, from a copy out of a terminal
    lines = re.split(r"\r\n|\r|\n", text.translate(_LOOK_ALIKES))
    return Text(path, lines, hashlib.sha256(raw).hexdigest())


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None


def to_number(cell: str) -> float:
    """Read a decimal point or comma, and an E or Fortran D exponent."""
    if not is_number(cell):
        raise InputError(f"{cell[:40]!r} is not a number" if cell else "a value is missing")
    return float(cell.lower().replace(",", ".").replace("d", "e"))
