"""The progress display, on a terminal and in a log."""

import io
import os
import time

import pytest

from jaxprop.runtime import progress
from jaxprop.runtime.progress import progress_display


class Terminal(io.StringIO):
    def isatty(self):
        return True


def wait_for(stream, text):
    deadline = time.monotonic() + 30
    while text not in stream.getvalue():
        assert time.monotonic() < deadline, stream.getvalue()
        time.sleep(0.01)


def test_a_terminals_clock_runs_before_the_first_step(monkeypatch):
    monkeypatch.setattr("sys.stderr", screen := Terminal())
    with progress_display("Fitting", "steps", shown=True) as display:
        wait_for(screen, "Fitting: compiling [00:01]")
        assert "steps" not in screen.getvalue()
        display.advance(7)
    assert "Fitting: 7 steps" in screen.getvalue().split("\r")[-1]


def test_a_log_gets_plain_lines(monkeypatch):
    monkeypatch.setattr("sys.stderr", log := io.StringIO())
    monkeypatch.setattr(progress._Lines, "seconds_between_updates", 0.01)
    with progress_display("Scanning", "models", shown=True, total=10, done=2) as display:
        display.advance(3)
        wait_for(log, "Scanning: 5 of 10 models")
        display.advance(5)
    lines = log.getvalue().split("\n")
    assert (lines[0], "\r" in log.getvalue()) == ("Scanning: compiling (0 s)", False)
    assert lines[-2].startswith("Scanning: done, 10 of 10 models")


def test_failed_work_is_not_called_done_and_silence_is_the_default(capsys):
    with pytest.raises(KeyError), progress_display("Fitting", "steps", shown=True):
        raise KeyError
    with progress_display("Sampling", "draws", shown=False) as display:
        display.advance()
    assert capsys.readouterr().err == "Fitting: compiling (0 s)\n"


def test_a_terminal_with_no_size_shows_the_clock(monkeypatch):
    screen, terminal = os.openpty()
    with open(terminal, "w") as stream:
        monkeypatch.setattr("sys.stderr", stream)
        with progress_display("Fitting", "steps", shown=True):
            print("end", file=stream, flush=True)
            assert b"compiling [00:00]" in os.read(screen, 1000)
    os.close(screen)
