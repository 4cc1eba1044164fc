"""Scans: their values, resuming, and sharing among devices and processes."""

import signal
import socket
import time

import numpy as np
import pytest
from approx import approx

import jaxprop as jp
from jaxprop.inference.scanning import chunks

ENERGY = [30.0, 300.0]
GRID = {"r_star": np.linspace(20, 100, 7), "age": np.array([1e5, 2e5, 3e5])}
COMMAND = [
    "-m",
    "jaxprop",
    "scan",
    "--grid=r_star=20:100:7",
    "--grid=age=1e5,2e5,3e5",
    "--energy=30,300",
    "--chunk-size=5",
]
MAP = {"r_star": [50.0, 64.436, 90.0], "spectral_index": [2.0, 2.2]}


@pytest.fixture(scope="module")
def expected(geminga):
    return np.array(
        [
            [jp.positron_flux(geminga.replace(r_star=r, age=a), ENERGY) for a in GRID["age"]]
            for r in GRID["r_star"]
        ]
    )


@pytest.fixture(scope="module")
def chi2_map(geminga):
    return jp.scan(geminga, MAP)


def test_chi2_with_the_normalisations_profiled_out(chi2_map, default_fit):
    assert chi2_map.chi2[1, 1] == approx(27.15, abs=0.01)
    by_optax = jp.profile_map(default_fit, MAP)
    np.testing.assert_allclose(chi2_map.chi2, by_optax.chi2, atol=2e-3)
    np.testing.assert_allclose(
        chi2_map.profiled["efficiency"], by_optax.profiled["efficiency"], rtol=2e-3
    )
    assert [text.get_text() for text in jp.plot_map(chi2_map).legends[0].get_texts()][:2] == [
        "68.3%",
        "95.4%",
    ]


def test_chi2_in_float32(geminga, chi2_map, float32):
    np.testing.assert_allclose(jp.scan(geminga, MAP).chi2, chi2_map.chi2, atol=0.3)


def test_a_table_from_a_file(cli, tmp_path, expected):
    (tmp_path / "models.csv").write_text("R_STAR;age\n20,0;1e5\n100,0;3e5\n")
    assert cli("scan", "--table=models.csv", "--energy=30,300", "--out=run")[0] == 0
    np.testing.assert_allclose(jp.load_scan("run").flux, expected[[0, -1], [0, -1]], rtol=1e-10)


def test_resumes_without_repeating_work_and_refuses_a_changed_config(
    geminga, expected, tmp_path, monkeypatch
):
    stored, store = [], chunks.Checkpoints.store

    def store_then_stop(self, start, chunk):
        store(self, start, chunk)
        stored.append(start)
        if len(stored) == 2:
            raise KeyboardInterrupt

    def run(model=geminga, grid=GRID):
        return jp.scan(model, grid, energy=ENERGY, out=tmp_path, chunk_size=5)

    monkeypatch.setattr(chunks.Checkpoints, "store", store_then_stop)
    with pytest.raises(KeyboardInterrupt):
        run()
    with pytest.raises(jp.InputError, match="unfinished"):
        jp.load_scan(tmp_path)
    with pytest.raises(jp.InputError, match="config differs"):
        run(model=geminga.replace(b_field=3.1))
    with pytest.raises(jp.InputError, match="grid differs"):
        run(grid=GRID | {"age": [1e5, 2e5, 4e5]})
    np.testing.assert_allclose(run().flux, expected, rtol=1e-10)
    np.testing.assert_array_equal(run().flux, jp.load_scan(tmp_path).flux)
    assert stored == [0, 5, 10, 15, 20]


def test_ctrl_c_and_a_kill_lose_no_chunk(spawn, tmp_path):
    command = [
        "-m",
        "jaxprop",
        "scan",
        "--grid=r_star=20:100:1000000",
        "--energy=30,300",
        "--chunk-size=100",
        "--out=run",
    ]

    def finished():
        return {path: path.stat().st_mtime_ns for path in tmp_path.glob("run/chunks-*/[0-9]*.npy")}

    def stopped_by(sign):
        before, process = finished(), spawn(*command)
        while len(finished()) < len(before) + 3:
            assert process.poll() is None, process.communicate()[0]
            time.sleep(0.02)
        process.send_signal(sign)
        output = process.communicate(timeout=60)[0]
        assert before.items() <= finished().items()
        return process.returncode, output

    stopped_by(signal.SIGKILL)
    status, output = stopped_by(signal.SIGINT)
    assert (status, "Interrupted" in output, "Traceback" in output) == (130, True, False)


def test_three_devices_give_the_same_values(spawn, tmp_path, expected):
    script = "import jax; assert jax.device_count() == 3; from jaxprop.cli.main import main; main()"
    process = spawn(
        "-c", script, *COMMAND[2:], "--out=run", JAX_NUM_CPU_DEVICES="3", JAX_PLATFORMS="cpu"
    )
    output = process.communicate(timeout=200)[0]
    assert process.returncode == 0, output
    np.testing.assert_allclose(jp.load_scan(tmp_path / "run").flux, expected, rtol=1e-10)


def test_two_processes_give_the_same_values(spawn, tmp_path, expected):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    shared = [*COMMAND, f"--coordinator={address}", "--processes=2"]
    environment = {
        "JAX_PLATFORMS": "cpu",
        "JAX_COORDINATOR_BIND_ADDRESS": address,
        "no_proxy": "127.0.0.1",
    }
    processes = [
        spawn(*shared, f"--process-id={i}", f"--out=run{i}", **environment) for i in (0, 1)
    ]
    outputs = [process.communicate(timeout=200)[0] for process in processes]
    assert [process.returncode for process in processes] == [0, 0], outputs
    np.testing.assert_allclose(jp.load_scan(tmp_path / "run0").flux, expected, rtol=1e-10)
    assert not (tmp_path / "run1").exists()


@pytest.mark.parametrize(
    ("grid", "message"),
    [
        ({"r_star": range(1, 10**6), "age": range(1, 10**6)}, "999,998,000,001 models"),
        ({"r_star": [10, -1]}, "r_star"),
        ({"rstar": [10]}, "nearest valid name is 'r_star'"),
        ({"r_star": []}, "list of values"),
    ],
)
def test_bad_grids_are_refused(geminga, grid, message):
    with pytest.raises(jp.InputError, match=message):
        jp.scan(geminga, grid)
