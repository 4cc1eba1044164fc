"""A long fit shows what it has reached, and goes on from its best points after a stop."""

import json
import re
import signal
import time

import numpy as np
import optax
import pytest
from approx import approx

import jaxprop as jp
from jaxprop.inference import checkpoints
from jaxprop.runtime.folders import UNFINISHED_FIT


@pytest.fixture
def stopped(tmp_path, monkeypatch):
    """The file of a default fit from one start, which Ctrl-C stopped before its fourth step."""
    record, calls = checkpoints.FitStore.record, []

    def record_then_stop(store, start, point):
        record(store, start, point)
        calls.append(point)
        if len(calls) == 4:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(checkpoints, "_SECONDS_BETWEEN_WRITES", 0.0)
        patch.setattr(checkpoints.FitStore, "record", record_then_stop)
        with pytest.raises(KeyboardInterrupt):
            jp.fit(starts=1, out=tmp_path)
    np.testing.assert_array_equal(points_in(tmp_path / UNFINISHED_FIT), calls[-1:])
    return tmp_path / UNFINISHED_FIT


def points_in(path):
    return json.loads(path.read_text("utf-8"))["points"]


def test_a_stopped_fit_goes_on_from_its_best_point(stopped, default_fit, capsys):
    (point,), likelihood = points_in(stopped), jp.Analysis().likelihood
    reached = likelihood.evaluate(np.array(point)).chi2
    assert default_fit.chi2 < reached < jp.fit(starts=1, max_steps=0).chi2 - 1
    copy = stopped.parent / "copy"
    copy.mkdir()
    (copy / UNFINISHED_FIT).write_bytes(stopped.read_bytes())
    assert jp.fit(starts=1, max_steps=0, out=copy).chi2 == approx(reached, rel=1e-9)

    result = jp.fit(starts=1, out=stopped.parent, progress=True)
    assert (result.converged, result.chi2) == (True, approx(default_fit.chi2, abs=1e-3))
    assert (stopped.exists(), jp.load_result(stopped.parent).chi2) == (False, result.chi2)
    shown = capsys.readouterr().err
    assert "Resuming from the best points" in shown
    rate, chi2 = re.findall(r"([\d.]+) ?(?:steps/s|s/ steps), chi2 = ([\d.]+)", shown)[-1]
    assert (float(chi2), float(rate) > 0) == (approx(result.chi2, abs=0.01), True)


@pytest.mark.slow(optimise=False)
def test_another_optimiser_may_take_over(stopped, default_fit):
    result = jp.fit(starts=1, optimizer=optax.lbfgs(), out=stopped.parent)
    assert result.chi2 == approx(default_fit.chi2, abs=1e-3)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"analysis": jp.Analysis(fix=["spectral_index"]), "starts": 1}, "config differs"),
        ({"starts": 2}, "number of starts differs"),
    ],
)
def test_another_fit_leaves_the_points_unless_told_to_overwrite(stopped, options, words):
    before = stopped.read_bytes()
    with pytest.raises(jp.InputError, match=words):
        jp.fit(**options, out=stopped.parent)
    assert stopped.read_bytes() == before
    result = jp.fit(**options, max_steps=0, out=stopped.parent, overwrite=True)
    assert (result.chi2, stopped.exists()) == (jp.fit(**options, max_steps=0).chi2, False)


@pytest.mark.parametrize(
    "points", [None, [], [[1.0]], [["a"] * 5], [[1e9] * 5], [[None] * 5], [None, None], 3]
)
def test_damaged_points_are_refused(stopped, points):
    stopped.write_text(json.dumps(json.loads(stopped.read_text("utf-8")) | {"points": points}))
    with pytest.raises(jp.InputError, match=UNFINISHED_FIT):
        jp.fit(starts=1, out=stopped.parent)


def test_a_finished_fit_is_not_replaced_and_overwrite_needs_a_folder(tmp_path):
    jp.fit(max_steps=0, out=tmp_path)
    with pytest.raises(jp.InputError, match=r"result\.json exists"):
        jp.fit(max_steps=0, out=tmp_path)
    with pytest.warns(UserWarning, match="overwrite has no effect"):
        jp.fit(max_steps=0, overwrite=True)


@pytest.mark.slow(optimise=False)
def test_ctrl_c_and_a_kill_lose_no_progress(spawn, tmp_path):
    # Pauses stand in for an expensive model.
    script = (
        "import sys, time; from jaxprop.analysis.likelihood import Likelihood as L; "
        "plain, pause = L.evaluate, float(sys.argv.pop()); "
        "L.evaluate = lambda *given: time.sleep(pause) or plain(*given); "
        "from jaxprop.cli.main import main; main()"
    )
    command, path = (
        ["-c", script, "fit", "--starts=1", "--no-intervals", "--out=run"],
        tmp_path / "run",
    )
    stored, likelihood = path / UNFINISHED_FIT, jp.Analysis().likelihood

    def chi2_so_far():
        return likelihood.evaluate(np.array(points_in(stored)[0])).chi2 if stored.exists() else 1e9

    def stopped_by(sign):
        before, process = chi2_so_far(), spawn(*command, 1.0)
        while chi2_so_far() >= before - 1e-6:
            assert process.poll() is None, process.communicate()[0]
            time.sleep(0.1)
        process.send_signal(sign)
        output = process.communicate(timeout=60)[0]
        assert chi2_so_far() < before
        return process.returncode, output

    stopped_by(signal.SIGKILL)
    status, output = stopped_by(signal.SIGINT)
    assert (status, "Resuming" in output, "Traceback" in output) == (130, True, False)
    last = spawn(*command, 0.0)
    output = last.communicate(timeout=200)[0]
    assert (last.returncode, stored.exists()) == (0, False), output
    assert jp.load_result(path).chi2 == approx(27.00, abs=0.01)
