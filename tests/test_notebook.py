"""The Colab notebook's first cell, with pip replaced, and its last. CI runs the others."""

import importlib.util
import json
import shutil
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
from paths import ROOT

import jaxprop as jp

CELLS = json.loads((ROOT / "examples" / "colab.ipynb").read_text("utf-8"))["cells"]
FIRST = "".join(next(cell for cell in CELLS if cell["cell_type"] == "code")["source"])


@pytest.fixture
def first_cell(monkeypatch, tmp_path):
    """Runs it with this answer, as if only `modules` were there. Gives what pip installed."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("JAXPROP_SOURCE", raising=False)
    monkeypatch.setitem(sys.modules, "jaxprop", sys.modules["jaxprop"])  # the cell drops it
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))

    def run(answer, modules=()):
        installed, popen = [], subprocess.Popen

        def start(command, **options):
            if "pip" in command:
                installed.append(command[-1])
                command = [sys.executable, "-c", ""]
            return popen(command, **options)

        with monkeypatch.context() as patch:
            patch.setattr(subprocess, "Popen", start)
            patch.setattr(importlib.util, "find_spec", lambda name: name in modules or None)
            exec(FIRST, {"input": lambda question: answer})
        return installed

    return run


@pytest.fixture
def repository(tmp_path):
    folder = tmp_path / "given" / "jaxprop-main"
    folder.mkdir(parents=True)
    (folder / "pyproject.toml").write_text("# ours")
    return folder


def holds_the_project(requirement):
    return Path(requirement.removesuffix("[explore]"), "pyproject.toml").read_text() == "# ours"


def test_an_installed_jaxprop_is_used_with_no_question(first_cell):
    assert first_cell(None, ["jaxprop", "jaxprop.cli", "ipywidgets"]) == []
    assert first_cell(None, ["jaxprop", "jaxprop.cli"]) == ["ipywidgets"]


def test_a_git_url_or_a_folder(first_cell, repository):
    author = ["-c", "user.name=test", "-c", "user.email=test@example.invalid"]
    for command in (["init"], ["add", "."], [*author, "commit", "-m", "All"]):
        subprocess.run(["git", *command], cwd=repository, check=True, capture_output=True)
    for answer in (f" git+{repository.as_uri()}", repository.as_uri(), str(repository)):
        (installed,) = first_cell(answer)
        assert holds_the_project(installed)


@pytest.mark.parametrize("kind", ["zip", "gztar"])
def test_an_upload(first_cell, repository, monkeypatch, kind):
    archive = shutil.make_archive("upload", kind, repository.parent)
    files = SimpleNamespace(upload=lambda: {archive: b""})
    monkeypatch.setitem(sys.modules, "google.colab.files", files)
    (installed,) = first_cell("", ["google", "google.colab"])
    assert holds_the_project(installed)


def test_a_wrong_answer_names_its_cause(first_cell, tmp_path):
    for answer, cause in {
        "": "Only Colab can upload",
        str(tmp_path): "it has no pyproject.toml",
        str(tmp_path / "missing"): "git clone .* failed",
    }.items():
        with pytest.raises(SystemExit, match=cause):
            first_cell(answer)


def test_the_last_cell_finds_the_benchmark():
    commands = []
    names = {"folders": [ROOT], "run": lambda *command: commands.append(command)}
    exec("".join(CELLS[-1]["source"]), names | {"Path": Path, "sys": sys, "jp": jp})
    assert commands == [(sys.executable, ROOT / "benchmarks" / "device.py", "--quick")]
