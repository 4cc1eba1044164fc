"""The one place where users' files become text."""

import gzip
import hashlib
import io
import re
import tarfile
import warnings
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import IO, NamedTuple, cast

from charset_normalizer import from_bytes

from jaxprop.errors import InputError
from jaxprop.readers.size_limits import MAX_BYTES, check_line_lengths, check_size
from jaxprop.runtime.storage import PathLike

# Legacy code pages agree on ASCII, so a wrong one can only garble a name or a unit.
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252", "latin_1"]
_LOOK_ALIKES = {"\u2212\u2010\u2011\u2012\u2013": "-", "\u00a0\u2009\u202f": " "}
_LOOK_ALIKES["\ufeff\u200b\x1a"] = ""
_XML_STARTS = (b"<?XML", b"<XML", b"<VOTABLE", b"<!DOCTYPE VOTABLE")


class Text(NamedTuple):
    """Where a table came from; `lines` is empty unless that is a text file."""

    path: Path
    lines: list[str]
    sha256: str

    def where(self, line: int) -> str:
        return f"{self.path}, {'line' if self.lines else 'row'} {line}"

    def fault(self, line: int, message: object) -> InputError:
        return InputError(f"{self.where(line) if line else self.path}: {message}")


@dataclass
class File:
    path: Path
    raw: bytes

    @property
    def is_fits(self) -> bool:
        return self.raw.startswith(b"SIMPLE  =")

    @property
    def is_zip(self) -> bool:
        return self.raw.startswith(b"PK\x03\x04")

    @property
    def is_xml(self) -> bool:
        start = self.raw[:2000].replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xfe\xff \t\r\n")
        return start.upper().startswith(_XML_STARTS)

    @cached_property
    def origin(self) -> Text:
        return Text(self.path, [], hashlib.sha256(self.raw).hexdigest())

    @cached_property
    def text(self) -> Text:
        # Tables are no prose, so no reading is too odd, and valid UTF-8 needs no rating.
        readings = from_bytes(
            self.raw, threshold=10, cp_isolation=_ENCODINGS, preemptive_behaviour=False
        )
        text = str(max(readings, key=lambda each: each.encoding == "utf_8" and 0 not in self.raw))
        if "\0" in text:
            raise InputError(f"{self.path} is not a text file, or is cut short; export it as CSV")
        text = re.sub(r"\x1b\[[\d;]*m", "", text)  # colours, from a copy out of a terminal
        for characters, plain in _LOOK_ALIKES.items():
            for character in characters:
                text = text.replace(character, plain)
        text = text.replace("\r\n", "\n").replace("\r", "\n")
        check_size(self.path, text.count("\n") + 1, "lines")
        return self.origin._replace(lines=text.split("\n"))

    @cached_property
    def rows_of_text(self) -> Text:
        """`text`, for a format with one row to a line."""
        if b"\0" not in self.raw[:2000]:  # a binary file has a message of its own
            check_line_lengths(self.path, self.raw)
        check_size(self.path, max(map(len, self.text.lines)), "characters in a line")
        return self.text


def read_file(path: PathLike, max_bytes: int = MAX_BYTES) -> File:
    """A file's bytes, unpacked if it is gzipped or a tar archive."""
    path = Path(path)
    try:
        with path.open("rb") as stream:
            # Pipes and devices report no size, so the read is limited as well.
            too_large = path.stat().st_size > max_bytes
            raw = b"" if too_large else stream.read(max_bytes + 1)
        if raw.startswith(b"\x1f\x8b"):
            raw = gzip.GzipFile(fileobj=io.BytesIO(raw)).read(max_bytes + 1)
    except (OSError, EOFError, zlib.error) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"cannot read {path}: {reason}") from error
    if too_large or len(raw) > max_bytes:
        raise InputError(f"{path} is over the size limit of {max_bytes / 1e6:g} MB")
    return _from_tar(File(path, raw), max_bytes) if raw[257:262] == b"ustar" else File(path, raw)


def _from_tar(file: File, max_bytes: int) -> File:
    """The archive's only file, or the database among those of the ATNF's package."""
    with read_by_library(file, "tar"), tarfile.open(fileobj=io.BytesIO(file.raw)) as archive:
        members = [each for each in archive if each.isfile()]
        members = [each for each in members if Path(each.name).name == "psrcat.db"] or members
        if len(members) != 1 or members[0].size > max_bytes:
            raise InputError(f"{file.path} is an archive; unpack it, and name the file to read")
        return File(file.path, cast(IO[bytes], archive.extractfile(members[0])).read())


@contextmanager
def read_by_library(file: File, format: str) -> Iterator[None]:
    """Another library's parser raises errors of any class for a damaged file."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except InputError:
        raise
    except Exception as error:
        reason = " ".join(str(error).split())[:300]
        raise InputError(f"{file.path} is not valid {format}: {reason}") from error
