"""Writing files."""

import pytest

from jaxprop.storage import atomically


def test_an_interrupted_write_keeps_the_old_file(tmp_path):
    def fail():
        with atomically(tmp_path / "result") as partial:
            partial.write_text("half")
            raise KeyboardInterrupt

    (tmp_path / "result").write_text("old")
    with pytest.raises(KeyboardInterrupt):
        fail()
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
