"""Stored traces are reused, and never stand in for other code. A damaged cache heals."""

import jax
import jax.numpy as jnp
import pytest

import jaxprop as jp
from jaxprop.parts import History
from jaxprop.runtime import cache
from jaxprop.runtime.compilation import HostFunction


@pytest.fixture
def call(tmp_path):
    """Call one function as a new process would: its result, and whether it was traced."""
    before, traces = jax.config.jax_compilation_cache_dir, []
    jax.config.update("jax_compilation_cache_dir", str(tmp_path))
    cache.TRACES.open()

    def radius(model, *, factor):
        traces.append(factor)
        return factor * model.r_star

    def call(model, factor=2):
        traces.clear()
        return float(HostFunction(radius, "least")(model, factor=factor)), bool(traces)

    yield call
    cache.TRACES.close()
    jax.config.update("jax_compilation_cache_dir", before)


def test_new_values_reuse_a_trace_and_anything_else_does_not(call, geminga, monkeypatch):
    assert call(geminga) == (100, True)
    assert call(geminga.replace(r_star=7)) == (14, False)
    assert call(geminga, factor=3) == (150, True)
    assert call(geminga.replace(diffusion=jp.OneZone("inner"))) == (100, True)
    assert call(geminga.replace(diffusion=jp.OneZone("outer"))) == (100, True)
    with jax.default_matmul_precision("bfloat16"):
        assert call(geminga) == (100, True)
    monkeypatch.setattr(cache, "_digest", lambda _: "after an edit")
    cache.TRACES.open()
    assert [call(geminga), call(geminga)] == [(100, True), (100, False)]


def test_a_file_saved_during_a_run_ends_the_storing(call, geminga, monkeypatch, tmp_path):
    monkeypatch.setattr(cache, "_digest", lambda _: "after an edit")
    assert [call(geminga), call(geminga)] == [(100, True), (100, True)]
    assert not list(tmp_path.glob("jaxprop-traces/*"))


def test_a_stored_trace_gives_its_result_in_the_same_layout(call):
    def nested(unused, x):
        return {"b": [x, (2 * x[0], {})], "a": x.astype(int)}, x.sum()

    first, stored = (HostFunction(nested, "least")(1.0, jnp.arange(3.0)) for _ in range(2))
    assert repr(first) == repr(stored)


def test_another_precision_has_its_own_trace(call, geminga, request):
    assert call(geminga.replace(r_star=0.1)) == (0.2, True)
    request.getfixturevalue("float32")
    assert call(geminga.replace(r_star=0.1)) == (float(jnp.float32(0.2)), True)


def test_a_users_code_is_never_stored(call, geminga, tmp_path):
    class Steady(History):
        pass

    custom = jp.CustomDiffusion(lambda energy, radius: 1e28, radii=(10,))
    for model in (geminga.replace(history=Steady()), geminga.replace(diffusion=custom)):
        assert [call(model), call(model)] == [(100, True), (100, True)]
    assert not list(tmp_path.glob("jaxprop-traces/*"))


def test_a_damaged_or_unwritable_store_costs_only_time(call, geminga, tmp_path):
    call(geminga)
    (path,) = tmp_path.glob("jaxprop-traces/*")
    path.write_bytes(path.read_bytes()[:-9])
    assert [call(geminga), call(geminga)] == [(100, True), (100, False)]
    path.unlink()
    path.parent.rmdir()
    path.parent.write_text("a file in the folder's place")
    assert [call(geminga), call(geminga)] == [(100, True), (100, True)]


CHANGES_THE_LOSSES = """
import jaxprop as jp
from jaxprop.cli.main import main
rate = jp.SchlickeiserRuppel.rate
jp.SchlickeiserRuppel.rate = lambda *arguments: 2 * rate(*arguments)
main(["fit", "--fix", "spectral_index=2.2", "--out", "changed"])
"""


@pytest.mark.slow(optimise=False)
def test_only_a_lone_command_stores_or_loads_traces(spawn, tmp_path):
    def chi2(*arguments, out):
        spawn(*arguments, JAX_COMPILATION_CACHE_DIR=str(tmp_path / "cache")).communicate()
        return jp.load_result(tmp_path / out).chi2

    changed = chi2("-c", CHANGES_THE_LOSSES, out="changed")
    assert changed > 30
    assert not list(tmp_path.glob("cache/jaxprop-traces/*"))
    command = ("-m", "jaxprop", "fit", "--fix", "spectral_index=2.2", "--out")
    for out in ("first", "repeated"):
        assert chi2(*command, out, out=out) == pytest.approx(27.15, abs=0.01)
    assert list(tmp_path.glob("cache/jaxprop-traces/solve-*"))
    assert chi2("-c", CHANGES_THE_LOSSES.replace('"changed"', '"again"'), out="again") == changed


def test_a_cut_off_entry_of_the_compilation_cache_heals(spawn, tmp_path):
    def run():
        script = "import jax, jaxprop; jaxprop.positron_flux; print(jax.jit(jax.numpy.sin)(0.0))"
        settings = {"JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
        process = spawn("-c", script, JAX_COMPILATION_CACHE_DIR=str(tmp_path), **settings)
        return process.communicate()[0]

    assert run() == "0.0\n"
    (entry,) = tmp_path.glob("jit_sin-*-cache")
    whole = entry.read_bytes()
    entry.write_bytes(whole[: len(whole) // 2])
    assert run() == "0.0\n"
    assert len(entry.read_bytes()) > 0.9 * len(whole)
