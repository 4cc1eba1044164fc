"""The progress bar, on a terminal and in a log."""

import os

from jaxprop.runtime.console import progress_bar


def test_a_log_gets_the_start_and_the_end_of_short_work(capsys):
    with progress_bar("Scanning", "models", True, total=1000, done=200) as bar:
        for _ in range(800):
            bar.update()
    first, last = capsys.readouterr().err.strip().split("\r")
    assert (first.startswith("Scanning"), "200/1000" in first, "1000/1000" in last) == (True,) * 3


def test_a_bar_that_is_not_shown_prints_nothing(capsys):
    with progress_bar("Sampling", "draws", False) as bar:
        bar.update()
    assert capsys.readouterr() == ("", "")


def test_a_terminal_with_no_size_shows_the_bar(monkeypatch):
    screen, terminal = os.openpty()
    with open(terminal, "w") as stream:
        monkeypatch.setattr("sys.stderr", stream)
        with progress_bar("Fitting", "steps", True):
            print("end", file=stream, flush=True)
            assert b"Fitting: 0 steps" in os.read(screen, 1000)
    os.close(screen)
