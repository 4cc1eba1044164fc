"""The ends of cooling tracks, against a fine quadrature of dE / b."""

from contextlib import nullcontext

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from effort import in_float32
from scipy.integrate import simpson

import jaxprop as jp
from jaxprop.solvers.cooling import cooled_energy, find_track


def random_cases(count):
    rng = np.random.default_rng(0)
    ranges = {"b_field": (1e-3, 100), "age": (1e2, 1e8), "e_max": (1e4, 1e7), "energy": (1, 9e3)}
    return {name: np.exp(rng.uniform(*np.log(ends), count)) for name, ends in ranges.items()}


@pytest.mark.parametrize("losses", [jp.KleinNishina(), jp.SchlickeiserRuppel()])
@pytest.mark.parametrize(("precision", "tolerance"), [(nullcontext, 1e-6), (in_float32, 1e-4)])
def test_a_track_lasts_the_age_even_where_the_lifetime_rises(losses, precision, tolerance):
    """With hardly any field, Klein–Nishina losses let the highest energies live longest."""
    cases, base = random_cases(200), jp.preset("geminga").replace(losses=losses)

    def model_of(case):
        return base.replace(**{name: case[name] for name in ("b_field", "age", "e_max")})

    def ends(case):
        track = find_track(model_of(case), case["energy"], points=48)
        return track.log_ratio, track.from_birth, cooled_energy(model_of(case), case["e_max"])

    with precision():
        found = jax.jit(jax.vmap(ends))(cases)
    log_ratio, from_birth, edge = (np.asarray(each, float) for each in found)
    lifetimes = jax.jit(jax.vmap(lambda case, energy: energy / model_of(case).loss_rate(energy)))

    def ages(low, span):
        rise = span[:, None] * np.linspace(0, 1, 801)
        return simpson(lifetimes(cases, low[:, None] * jnp.exp(rise)), x=rise) / cases["age"]

    upward = ages(cases["energy"], log_ratio)
    assert 20 < from_birth.sum() < 180
    np.testing.assert_allclose(upward[from_birth == 1], 1, rtol=tolerance)
    assert np.all(upward[from_birth == 0] < 1 + tolerance)
    # A young pulsar's edge is so near e_max that its rounding is a large part of the span.
    span = np.log(cases["e_max"] / edge)
    assert np.all(np.abs(ages(edge, span) - 1) < tolerance * np.maximum(1, 0.01 / span))
