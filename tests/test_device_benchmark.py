"""benchmarks/device.py must fail when a device does. CI runs the whole of it."""

import importlib
import shutil

import numpy as np
import pytest
from paths import ROOT

A_CASE_THAT_FLOAT32_LOSES = """
import os
assert jp.__file__.startswith(os.getcwd())
for build in CASES.values():
    build()
CASES = {"Sum": lambda: Case(lambda p: p["x"] + 1e9 * p["y"] - 1e9 * p["z"], 1.0, [POINT])}
POINT = {"x": 3.0, "y": 1.0, "z": 1.0}
"""


@pytest.fixture
def device(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    return importlib.import_module("device")


@pytest.mark.parametrize(
    ("precision", "change", "fault"),
    [
        ("float32", {"values": np.array([10.01, 0.001])}, None),
        ("float32", {"values": np.array([10.1, 0.0])}, "the values differ by over 0.003"),
        ("float64", {"values": np.array([10.000001, 0.0])}, "the values differ by over 1e-08"),
        ("float32", {"values": np.array([10.0, np.nan])}, "some values are not finite"),
        ("float32", {"gradients": np.array([np.inf])}, "some gradients are not finite"),
        ("float64", {"gradients": np.array([2.1])}, "the gradients differ by over 0.01"),
        ("float32", {"repeats": False}, "a repeated call gave other bits"),
    ],
)
def test_each_fault_is_named(device, precision, change, fault):
    expected = device.Outcome(np.array([10.0, 0.0]), np.array([2.0]), is_interpolated=False)
    _, faults = device.compared(expected._replace(**change), expected, precision)
    assert faults == ([fault] if fault else [])


@pytest.mark.slow(optimise=False)
def test_a_failure_ends_with_status_1_in_a_checkout_without_astropy(spawn, tmp_path):
    for folder in ("benchmarks", "jaxprop"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    (tmp_path / "benchmarks" / "astropy.py").write_text("raise ImportError('no astropy')")
    with (tmp_path / "benchmarks" / "device_checks.py").open("a") as checks:
        checks.write(A_CASE_THAT_FLOAT32_LOSES)
    with (tmp_path / "benchmarks" / "device_times.py").open("a") as times:
        times.write("WORK.clear()\n")
    process = spawn("benchmarks/device.py", "--quick", "--out=results")
    output = process.communicate(timeout=200)[0]
    assert process.returncode == 1, output
    written = (tmp_path / "results" / "device.md").read_text("utf-8")
    assert "float64): " not in written
    assert "float32): the values differ" in written
