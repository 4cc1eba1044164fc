"""A run claims its folder with a lock, which the system releases if the run is killed."""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from jaxprop.errors import InputError

LOCK_FILE = ".jaxprop-lock"
_held: set[tuple[int, Path]] = set()  # each thread's folders, which it may claim again


class FolderInUseError(InputError):
    """Another process or thread is writing there."""


@contextmanager
def claimed(folder: str | os.PathLike[str] | None) -> Iterator[None]:
    """Keep other runs out of `folder`, if there is one. It is made, and removed if left empty."""
    if folder is None or (key := (threading.get_ident(), Path(folder).resolve())) in _held:
        yield
        return
    place = key[1]
    created = [path for path in (place, *place.parents) if not os.path.lexists(path)]
    lock = FileLock(place / LOCK_FILE)
    try:
        lock.acquire(blocking=False)
        if not (place / LOCK_FILE).exists():  # a run that was just ending has removed it
            lock.release()
            lock.acquire(blocking=False)
    except Timeout:
        raise FolderInUseError(
            f"{folder} is in use by another run; wait for that, or choose another folder"
        ) from None
    except OSError as error:
        raise InputError(f"cannot write to {folder}: {error.strerror}") from error
    _held.add(key)
    try:
        yield
    finally:
        _held.remove(key)
        # Before the release, so that it can never be the next run's file.
        with suppress(OSError):
            (place / LOCK_FILE).unlink()
        lock.release()
        for path in created:
            with suppress(OSError):  # it is not empty if all went well
                path.rmdir()
