"""Writes one file of each kind with the installed jaxprop, to pin a release.

python tests/release/store_files.py tests/data/release-X.Y.Z
"""

import json
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import jax
import numpy as np

import jaxprop as jp

INPUTS = {
    "secondaries.csv": "energy [GeV],flux [GeV-1 m-2 s-1 sr-1]\n1,20\n30,3e-4\n3000,4e-11\n",
    "pulsars.csv": "name,distance,age,edot,ra,dec\nGeminga,250,3.42e5,3.25e34,98.48,17.77\n"
    "Monogem,290,1.1e5,3.8e34,104.95,14.24\nFar,9000,1e6,1e33,10,10\n",
    "photons.csv": "energy [GeV],dnde [GeV-1 cm-2 s-1],error\n3e3,2e-15,6e-16\n9e4,<2e-18,0\n",
    "rings.csv": "theta [deg],brightness [cm-2 s-1 sr-1],error\n1,2e-11,8e-12\n4,4e-12,2e-12\n",
    "joint.toml": """format_version = 2
min_energy = 100
upper_limits = 0.95
background = "secondaries.csv"
free = ["d_inner", "Monogem.efficiency"]
population = { presets = ["geminga", "monogem"] }

[[data]]
source = "ams02-2021"
correlation_length = 0.5
[[data]]
source = "dampe-2017"
max_energy = 400
[[data]]
source = "hawc-geminga-theta"
[[data]]
source = "photons.csv"
pulsar = "Monogem"
aperture = 8
[[data]]
source = "rings.csv"
pulsar = "Geminga"
band = [8e3, 4e4]
psf = 0.3

[model]
history = "SpinDown"
losses = "KleinNishina"
spectrum = { kind = "ExponentialCutoff", e_cut = 3e5 }
Geminga.edot = 3.25e34

[fix]
background_cutoff = 2e3
electron_index_above = 3.2
electron_break = 200

[priors]
DAMPE.energy_scale = [1, 0.02]
rings.normalisation = [1, 0.2]

[fit]
starts = 1
""",
}
SHORT = "--min-energy=100 --fix=spectral_index --fix=background_index --fix=background_cutoff=900"
SAMPLE = f"sample {SHORT} --starts=1 --chains=2 --warmup=20 --draws=400"
SCAN = f"scan {SHORT} --grid=r_star=40:90:400 --chunk-size=1"
FINISHED = {
    "joint": "fit joint.toml",
    "profile": f"profile {SHORT} --starts=1 -p r_star",
    "chains": SAMPLE.replace("400", "10"),
    "scan": f"scan {SHORT} --grid=r_star=50,70 --grid=d_inner=3e27,5e27",
    "population": "population pulsars.csv --min-energy=100 --set=galaxy=Slab",
    "mock": "simulate joint --seed=4",
    "halo": "halo --edot=2e34 --age=2e5 --distance=400 --ra=80 --dec=-5 --band=1e3,8e3 "
    "--pixel=2 --energy=1e3,1e4 --set=diffusion=Anisotropic",
}
# Each is killed once this file exists.
UNFINISHED = {
    "unfinished-chains": (SAMPLE, "unfinished-chains/chain-1.npz"),
    "unfinished-scan": (SCAN, "chunks-*/2.npy"),
}


def command(words, name):
    return [sys.executable, "-m", "jaxprop", *words.split(), f"--out={name}"]


def default_spaces():
    """Every parameter's default bounds, and whether it is varied in its logarithm."""
    parts = {
        "history": [jp.SpinDown()],
        "spectrum": [jp.ExponentialCutoff(1e4), jp.BrokenPowerLaw(300, 1.5)],
        "diffusion": [
            jp.MultiZone((80,), (29,), (0.4,)),
            jp.SmoothTransition(5),
            jp.Anisotropic(),
            jp.Superdiffusion(),
        ],
        "motion": [jp.Moving(200.0)],
        "galaxy": [jp.Slab()],
    }
    optional = ["release_time", "background_cutoff", "AMS.normalisation", "AMS.modulation"]
    optional += ["background_index_above", "electron_index_above", "electron_cutoff"]
    optional += ["electron_norm", "electron_index", "modulation", "energy_scale"]
    spaces = {}
    for model in (
        jp.Model(energy=1.23e49, **{kind: part}) for kind in parts for part in parts[kind]
    ):
        analysis = jp.Analysis(model, free=[*model.parameters(), *optional])
        scales = zip(analysis.free, analysis.likelihood.space.logarithmic, strict=True)
        spaces |= {name: [*analysis.bounds[name], int(is_log)] for name, is_log in scales}
    return spaces


def write(folder):
    for name, text in INPUTS.items():
        (folder / name).write_text(text)
    for name, words in FINISHED.items():
        assert subprocess.run(command(words, name), cwd=folder).returncode in (0, 3), name
    for name, (words, awaited) in UNFINISHED.items():
        with subprocess.Popen(command(words, name), cwd=folder) as process:
            while not list((folder / name).glob(awaited)):
                assert process.poll() is None, name
                time.sleep(0.001)
            process.kill()
    stored = {name: jp.read_config(folder / name) for name in ("joint", "mock", "population")}
    expected = {name: -2 * float(a.log_likelihood()) for name, a in stored.items()}
    halo = jp.read_config(folder / "halo").model
    expected["halo"] = np.asarray(jp.gamma_flux(halo, 1e4, aperture=3.0)).item()
    expected["spaces"] = default_spaces()
    (folder / "expected.json").write_text(json.dumps(expected, indent=1) + "\n")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    with tempfile.TemporaryDirectory() as work:
        write(Path(work))
        unread = shutil.ignore_patterns("*.png", "*.pdf", "*.fits", "halo-*.csv", ".partial-*")
        shutil.copytree(work, sys.argv[1], ignore=unread, dirs_exist_ok=True)
