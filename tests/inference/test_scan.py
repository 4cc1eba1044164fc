"""Scans: their values, resuming, and sharing among devices and processes."""

import signal
import socket
import time
from functools import partial

import numpy as np
import pytest
from approx import approx
from launchers import slurm_task
from scipy.optimize import lsq_linear, minimize_scalar

import jaxprop as jp
from jaxprop.inference import checkpoints
from jaxprop.inference.grids import Points
from jaxprop.inference.scan import checked_problem, input_warnings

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
MAP = {"r_star": [50.0, 63.7, 90.0], "spectral_index": [2.0, 2.2]}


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
    assert chi2_map.chi2[1, 1] == approx(27.00, abs=0.01)
    by_optax = jp.profile_map(default_fit, MAP)
    np.testing.assert_allclose(chi2_map.chi2, by_optax.chi2, atol=2e-3)
    np.testing.assert_allclose(
        chi2_map.profiled["efficiency"], by_optax.profiled["efficiency"], rtol=2e-3
    )
    assert [text.get_text() for text in jp.plot_map(chi2_map).legends[0].get_texts()][:2] == [
        "68.3%",
        "95.4%",
    ]


def test_the_background_is_at_its_lowest_minimum_far_from_the_best_model(geminga, default_fit):
    # Each of these has a local minimum in the index, by 150 to 300 above the lowest.
    grid = {"r_star": [14.7, 27.7, 52.3], "spectral_index": [2.375, 3.25]}
    found, likelihood = jp.scan(geminga, grid).columns(), default_fit.analysis.likelihood
    (data,), space = default_fit.data, likelihood.space
    limits = space.low[[1, 3]], space.high[[1, 3]]
    energy = np.geomspace(data.e_low, data.e_high, 401)[1::2]
    weights = energy * (energy / (energy + 0.6)) ** 2 / energy.sum(axis=0)

    def chi2_at(index, pulsar):
        background = np.sum(weights * ((energy + 0.6) / 10) ** -index, 0)
        design = np.c_[pulsar, background] / data.error[:, None]
        return 2 * lsq_linear(design, data.value / data.error, limits, "bvls").cost

    for radius, index, chi2 in zip(*(found[key] for key in (*grid, "chi2")), strict=True):
        pulsar = likelihood.evaluate(np.array([radius, 1, index, 0.01, 3])).predictions[0]["pulsar"]
        near = min(np.linspace(2, 5, 61), key=partial(chi2_at, pulsar=pulsar))
        around = max(near - 0.05, 2), min(near + 0.05, 5)
        lowest = minimize_scalar(chi2_at, bounds=around, args=(pulsar,)).fun
        assert chi2 == approx(lowest, rel=1e-4)


@pytest.mark.slow(optimise=False)
def test_chi2_in_float32(geminga, chi2_map, float32):
    np.testing.assert_allclose(jp.scan(geminga, MAP).chi2, chi2_map.chi2, atol=0.3)


def test_a_table_from_a_file(cli, tmp_path, expected):
    (tmp_path / "models.csv").write_text("R_STAR;age\n20,0;1e5\n100,0;3e5\n")
    assert cli("scan", "--table=models.csv", "--energy=30,300", "--out=run")[0] == 0
    np.testing.assert_allclose(jp.load_scan("run").flux, expected[[0, -1], [0, -1]], rtol=1e-10)


def test_resumes_without_repeating_work_and_refuses_a_changed_config(
    geminga, expected, tmp_path, monkeypatch
):
    stored, store = [], checkpoints.ScanStore.store

    def store_then_stop(self, start, chunk):
        store(self, start, chunk)
        stored.append(start)
        if len(stored) == 2:
            raise KeyboardInterrupt

    def run(model=geminga, grid=GRID, **options):
        return jp.scan(model, grid, energy=ENERGY, out=tmp_path, chunk_size=5, **options)

    monkeypatch.setattr(checkpoints.ScanStore, "store", store_then_stop)
    with pytest.raises(KeyboardInterrupt):
        run()
    with pytest.raises(jp.InputError, match="unfinished"):
        jp.load_scan(tmp_path)
    with pytest.raises(jp.InputError, match="config differs"):
        run(model=geminga.replace(b_field=3.1))
    with pytest.raises(jp.InputError, match="grid differs"):
        run(grid=GRID | {"age": [1e5, 2e5, 4e5]})
    np.testing.assert_allclose(run(overwrite=True).flux, expected, rtol=1e-10)
    np.testing.assert_array_equal(run().flux, jp.load_scan(tmp_path).flux)
    assert stored == [0, 5, 10, 15, 20]


@pytest.mark.slow
def test_ctrl_c_and_a_kill_lose_no_chunk(spawn, tmp_path):
    command = [
        "-m",
        "jaxprop",
        "scan",
        "--grid=r_star=20:100:1000000",
        "--energy=30,300",
        "--chunk-size=100",
        "--out=run",
        "--overwrite",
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


@pytest.mark.slow
def test_three_devices_give_the_same_values(spawn, tmp_path, expected):
    script = "import jax; assert jax.device_count() == 3; from jaxprop.cli.main import main; main()"
    process = spawn(
        "-c", script, *COMMAND[2:], "--out=run", JAX_NUM_CPU_DEVICES="3", JAX_PLATFORMS="cpu"
    )
    output = process.communicate(timeout=200)[0]
    assert process.returncode == 0, output
    np.testing.assert_allclose(jp.load_scan(tmp_path / "run").flux, expected, rtol=1e-10)


@pytest.fixture
def two_hosts(spawn):
    """Run the scan in two processes, the second with further flags: (statuses, outputs)."""

    def run(*flags_of_second, by_slurm=False):
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            address = f"127.0.0.1:{probe.getsockname()[1]}"
        shared = [*COMMAND, f"--coordinator={address}"]
        environment = {
            "JAX_PLATFORMS": "cpu",
            "JAX_COORDINATOR_BIND_ADDRESS": address,
            "no_proxy": "127.0.0.1",
        }
        processes = []
        for i, flags in enumerate([(), flags_of_second]):
            numbers = () if by_slurm else ("--processes=2", f"--process-id={i}")
            task = slurm_task(i, i, 0, "1(x2)") | {"JAX_NUM_CPU_DEVICES": "2"} if by_slurm else {}
            processes.append(
                spawn(*shared, *numbers, f"--out=run{i}", *flags, **environment, **task)
            )
        outputs = [process.communicate(timeout=200)[0] for process in processes]
        return [process.returncode for process in processes], outputs

    return run


@pytest.mark.slow
@pytest.mark.parametrize("by_slurm", [False, True])
def test_two_processes_give_the_same_values(two_hosts, tmp_path, expected, by_slurm):
    statuses, outputs = two_hosts(by_slurm=by_slurm)
    assert statuses == [0, 0], outputs
    assert f"Devices: {4 if by_slurm else 2} × cpu" in outputs[0]
    np.testing.assert_allclose(jp.load_scan(tmp_path / "run0").flux, expected, rtol=1e-10)
    assert not (tmp_path / "run1").exists()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flag", "what"),
    [
        ("--fix=efficiency=0.075", "config"),
        ("--float32", "precision"),
        ("--data=ams02-2014", "data"),
    ],
)
def test_hosts_with_different_settings_refuse(two_hosts, tmp_path, flag, what):
    statuses, outputs = two_hosts(flag)
    assert statuses == [2, 2], outputs
    assert all(f"the {what} of process 1 differs" in output for output in outputs)
    assert list(tmp_path.iterdir()) == []


def test_a_coordinator_alone_is_refused(spawn):
    process = spawn("-m", "jaxprop", "scan", "--grid=r_star=50", "--coordinator=127.0.0.1:9")
    assert "needs --processes" in process.communicate()[0]
    assert process.returncode == 2


def test_a_scans_own_settings_are_checked(geminga):
    def said(analysis, grid):
        points = Points.of(grid, is_grid=True, unit_of=lambda name: "")
        problem = checked_problem(analysis, points, None)
        return " ".join(map(str, input_warnings(analysis, problem, points, None)))

    spinning = jp.Analysis(geminga.replace(history=jp.SpinDown(), energy=1.23e49))
    assert said(jp.Analysis(), GRID) == said(spinning, {"edot": [1e34], "age": [1e5]}) == ""
    assert "energy is held while age" in said(spinning, GRID)
    assert "value of age has no effect" in said(jp.Analysis(fix={"age": 5e5}), GRID)
    assert "bound on r_star has no effect" in said(jp.Analysis(bounds={"r_star": (40, 90)}), GRID)
    assert "electron_norm has no effect" in said(jp.Analysis(), {"electron_norm": [1, 2]})
    assert "distance is taken as" in said(jp.Analysis(), {"distance": [0.2, 0.3]})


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


@pytest.mark.slow(optimise=False)
def test_spectra_do_not_depend_on_the_number_of_cores(monkeypatch):
    table, energy = {"r_star": np.linspace(20, 90, 7)}, np.array([30.0, 300.0])
    truth = [jp.positron_flux(jp.Model(r_star=radius), energy) for radius in table["r_star"]]
    for count in (1, 3):
        monkeypatch.setattr("jaxprop.runtime.parallel.cores", lambda count=count: count)
        np.testing.assert_allclose(jp.scan(jp.Model(), table=table, energy=energy).flux, truth)
