"""A moving pulsar's derivatives, in reverse mode, which also covers forward mode's rule."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from approx import approx
from marks import beyond_ci

import jaxprop as jp

ENERGY = np.geomspace(5, 5000, 6)


@pytest.mark.slow(optimise=False)
@pytest.mark.parametrize(
    ("history", "zone", "r_star"),
    [(jp.Burst(), "comoving", 110.0), beyond_ci(jp.SpinDown(), "birthplace", 60.0)],
)
def test_gradients_against_finite_differences(history, zone, r_star):
    def total(model):
        return jnp.sum(jp.positron_flux(model, ENERGY) * ENERGY**3)

    gradient = jax.jit(jax.grad(total))
    model = jp.preset("geminga").replace(
        motion=jp.Moving(205.0, 80.0, position_angle=30.0),
        r_star=r_star,
        history=history,
        zone=zone,
    )
    derivatives, size = gradient(model).parameters(), float(total(model))
    for name, value in model.parameters().items():
        scale = 1.0 if name.startswith("log10") else abs(value)
        up, down = (total(model.replace(**{name: value + s * scale})) for s in (1e-4, -1e-4))
        assert scale * derivatives[name] == approx((up - down) / 2e-4, rel=3e-3, abs=1e-3 * size), (
            name
        )

    still = model.replace(transverse_velocity=0.0, radial_velocity=0.0)
    derivatives = gradient(still).parameters()
    assert np.all(np.isfinite(list(derivatives.values())))
    up, down = (total(still.replace(radial_velocity=v)) for v in (0.5, -0.5))
    assert derivatives["radial_velocity"] == approx(up - down, rel=1e-2)
    assert abs(derivatives["transverse_velocity"]) < 1e-2 * abs(derivatives["radial_velocity"])
