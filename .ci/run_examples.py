"""Builds the manual with every example, then runs its pages' code and the notebook, here."""

import json
import re
import subprocess
import sys
from pathlib import Path

import nbformat
from nbclient import NotebookClient

root = Path(__file__).resolve().parents[1]
RUNNERS = {"python": [sys.executable, "-c"], "sh": ["bash", "-euc"]}


def run_blocks(page: str, languages: str, folder: Path, as_one: bool = False) -> None:
    """The code blocks of a page, in their order; `as_one` script, or each by itself."""
    text = (root / page).read_text("utf-8")
    blocks = re.findall(rf"```({languages})\n(.*?)```", text, re.DOTALL)
    assert blocks, f"{page} has no code"
    print(f"-- {page}", flush=True)
    folder.mkdir()
    if as_one:
        blocks = [(languages, "".join(block for _, block in blocks))]
    for language, block in blocks:
        subprocess.run([*RUNNERS[language], block], cwd=folder, check=True)


def check_tutorial(folder: Path) -> None:
    """Its fit must recover the model that its points were drawn from."""
    parameters = json.loads((folder / "fit" / "result.json").read_text("utf-8"))["parameters"]
    for name, truth in {"efficiency": 0.4, "spectral_index": 2.0, "log10_d_inner": 27.3}.items():
        assert abs(parameters[name]["value"] - truth) < 2 * parameters[name]["error"], name
    assert (folder / "fit" / "fit.png").exists()
    assert (folder / "spectrum.pdf").exists()
    assert "tabular" in (folder / "table.tex").read_text("utf-8")


print("-- the manual and its gallery", flush=True)
every_example = "-Dsphinx_gallery_conf.run_stale_examples=True"
subprocess.run(["sphinx-build", "-Wq", every_example, root / "docs", "site"], check=True)
for script in root.glob("examples/*.py"):
    assert Path(f"site/_images/sphx_glr_{script.stem}_001.png").exists(), f"{script} has no figure"

run_blocks("README.md", "python", Path("readme"))
run_blocks("docs/jax.md", "python", Path("jax"), as_one=True)
run_blocks("docs/tutorial.md", "python|sh", Path("tutorial"))
check_tutorial(Path("tutorial"))

print("-- colab.ipynb", flush=True)
notebook = nbformat.read(root / "examples" / "colab.ipynb", as_version=4)
del notebook.cells[-1]  # the device's benchmark, which is a step of CI by itself
NotebookClient(notebook, timeout=900).execute()
