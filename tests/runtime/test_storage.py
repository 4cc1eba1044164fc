"""Writing files."""

import errno

import pytest

from jaxprop.runtime.storage import atomically


def test_an_interrupted_write_keeps_the_old_file(tmp_path):
    def fail():
        with atomically(tmp_path / "result") as partial:
            partial.write_text("half")
            raise KeyboardInterrupt

    (tmp_path / "result").write_text("old")
    with pytest.raises(KeyboardInterrupt):
        fail()
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_a_failed_write_names_its_file(tmp_path):
    with pytest.raises(OSError, match="No space left") as full, atomically(tmp_path / "result"):
        raise OSError(errno.ENOSPC, "No space left on device")
    assert (full.value.errno, full.value.filename) == (errno.ENOSPC, str(tmp_path / "result"))
