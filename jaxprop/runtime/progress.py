"""Shows that long work is going on: a live bar on a terminal, and plain lines in a log."""

import os
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

_REDRAW_SECONDS = 0.5
_LOG_SECONDS = 20.0


class Progress:
    """Counts finished work, and shows nothing. Until the first is done, JAX is compiling.

    Attributes:
        status: what the work has reached, which is shown beside the count.
    """

    seconds_between_updates: float | None = None

    def __init__(self, label: str, unit: str, total: int | None, done: int) -> None:
        self.label, self.unit, self.total, self.done = label, unit, total, done
        self.compiling, self.began, self.status = True, time.monotonic(), ""

    def advance(self, count: int = 1) -> None:
        self.done += count
        self.compiling = False

    def show(self) -> None:
        """Called at the start, and then by the clock."""

    def say(self, message: str) -> None:
        """Show a line that stays."""

    def close(self, finished: bool) -> None:
        """Called once, at the end."""


class _Lines(Progress):
    seconds_between_updates = _LOG_SECONDS

    def show(self) -> None:
        self._write("compiling" if self.compiling else self._count())

    def say(self, message: str) -> None:
        print(message, file=sys.stderr)

    def close(self, finished: bool) -> None:
        if finished:
            self._write(f"done, {self._count()}")

    def _count(self) -> str:
        count = f"{self.done}" if self.total is None else f"{self.done} of {self.total}"
        return f"{count} {self.unit}" + (f", {self.status}" if self.status else "")

    def _write(self, state: str) -> None:
        print(f"{self.label}: {state} ({time.monotonic() - self.began:.0f} s)", file=sys.stderr)


class _Bar(Progress):
    seconds_between_updates = _REDRAW_SECONDS
    _CLOCK_ONLY = "{desc}: compiling [{elapsed}]"
    _WITH_STATUS = "{desc}: {n}{unit}{postfix} [{elapsed}]"

    def __init__(self, label: str, unit: str, total: int | None, done: int) -> None:
        from tqdm.auto import tqdm

        super().__init__(label, unit, total, done)
        options: dict[str, Any] = {"total": total, "initial": done, "bar_format": self._CLOCK_ONLY}
        # tqdm draws nothing on a terminal that reports no size, as a container's may.
        with suppress(OSError, ValueError):
            if 0 in os.get_terminal_size(sys.stderr.fileno()):
                options |= {"ncols": 80, "nrows": 24}
        self.bar: Any = tqdm(desc=label, unit=f" {unit}", **options)

    def show(self) -> None:
        if not self.compiling:
            self.bar.bar_format = self._WITH_STATUS if self.status else None
        self.bar.n = self.done
        self.bar.set_postfix_str(self.status)

    def say(self, message: str) -> None:
        self.bar.write(message, file=sys.stderr)

    def close(self, finished: bool) -> None:
        self.compiling = self.compiling and not finished
        self.show()
        self.bar.close()


def _is_interactive() -> bool:
    """Whether the output goes to a terminal or a notebook, where a line can be redrawn."""
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


@contextmanager
def progress_display(
    label: str, unit: str, *, shown: bool, total: int | None = None, done: int = 0
) -> Iterator[Progress]:
    """A `Progress` whose clock runs in a thread, so that it keeps going while JAX compiles."""
    if not shown:
        yield Progress(label, unit, total, done)
        return
    progress = (_Bar if _is_interactive() else _Lines)(label, unit, total, done)
    progress.show()
    ended, finished = threading.Event(), False

    def keep_time() -> None:
        while not ended.wait(progress.seconds_between_updates):
            progress.show()

    clock = threading.Thread(target=keep_time, daemon=True)
    clock.start()
    try:
        yield progress
        finished = True
    finally:
        ended.set()
        clock.join()
        progress.close(finished)
