"""Stored traces are reused, and never stand in for other code."""

import jax
import jax.numpy as jnp
import pytest

import jaxprop as jp
from jaxprop import trace_cache
from jaxprop.compiling import HostFunction
from jaxprop.parts import History


@pytest.fixture
def call(tmp_path):
    """Call one function as a new process would: its result, and whether it was traced."""
    before, traces = jax.config.jax_compilation_cache_dir, []
    jax.config.update("jax_compilation_cache_dir", str(tmp_path))

    def radius(model, *, factor):
        traces.append(factor)
        return factor * model.r_star

    def call(model, factor=2):
        traces.clear()
        return float(HostFunction(radius, "least")(model, factor=factor)), bool(traces)

    yield call
    jax.config.update("jax_compilation_cache_dir", before)


def test_new_values_reuse_a_trace_and_anything_else_does_not(call, geminga, monkeypatch):
    assert call(geminga) == (100, True)
    assert call(geminga.replace(r_star=7)) == (14, False)
    assert call(geminga, factor=3) == (150, True)
    assert call(geminga.replace(diffusion=jp.OneZone("inner"))) == (100, True)
    assert call(geminga.replace(diffusion=jp.OneZone("outer"))) == (100, True)
    with jax.default_matmul_precision("bfloat16"):
        assert call(geminga) == (100, True)
    monkeypatch.setattr(trace_cache, "_SOURCE_HASH", "after an edit")
    assert call(geminga) == (100, True)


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
