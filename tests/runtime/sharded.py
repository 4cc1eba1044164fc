"""Run by test_sharding.py, on four devices: the cases named on the command line, in every way."""

import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import jaxprop as jp

jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_enable_x64", True)
warnings.simplefilter("ignore", UserWarning)

BURST = jp.preset("geminga")
HALO = BURST.replace(history=jp.SpinDown())
MOVING = BURST.replace(motion=jp.Moving(100))
PAIR = jp.Population.of_presets(BURST.replace(galaxy=jp.Slab()), ["geminga", "monogem"])
CATALOGUE = jp.Population.of(
    MOVING, ["a", "b", "c"], distance=[100, 200, 300], pm_ra=[10, None, 20], pm_dec=[5, None, 5]
).replace(position_angle=10)
ANALYSIS = jp.Analysis(priors={"r_star": (60, 10), "distance": (250, 50)})
ENERGY, ANGLE = np.array([30.0, 300.0]), np.array([1.0, 2.0])
CASES = {
    "flux": lambda r: jp.positron_flux(BURST.replace(r_star=r), ENERGY),
    "interpolated": lambda r: jp.positron_flux(BURST.replace(r_star=r), np.geomspace(10, 900, 50)),
    "moving": lambda r: jp.positron_flux(MOVING.replace(r_star=r), ENERGY),
    "population": lambda r: jp.positron_flux(
        PAIR.replace(**{"Monogem.r_star": r, "Geminga.r_star": r + 1}), ENERGY
    ),
    "astrometry": lambda r: jnp.stack(
        list(CATALOGUE.replace(**{"a.distance": r}).columns().values())
    ),
    "density": lambda r: jp.density(BURST.replace(r_star=r), ENERGY, [10.0, 90.0]),
    "dipole": lambda r: jp.anisotropy(BURST.replace(r_star=r), ENERGY),
    "likelihood": lambda r: (
        -ANALYSIS.log_likelihood({"r_star": r}) - ANALYSIS.log_prior({"r_star": r})
    ),
    "whole-halo": lambda r: jp.synchrotron_flux(
        HALO.replace(b_field=r / 20), 1e-8 * ENERGY, aperture="whole"
    ),
    "profile": lambda r: jp.surface_brightness(HALO.replace(r_star=r), 1e3, ANGLE, psf=0.3),
}
RADII = np.linspace(40, 70, 4)
# The default of jax.make_mesh since JAX 0.9.
MESH = jax.make_mesh((4,), ("x",), axis_types=(AxisType.Explicit,))
SQUARE = jax.make_mesh((2, 2), ("x", "y"), axis_types=(AxisType.Explicit,) * 2)
SPLIT = jax.device_put(RADII, NamedSharding(MESH, P("x")))


def check(function, thorough):
    def one(radius):
        return jnp.sum(jnp.log(function(radius)))

    def on_devices(function):
        return jax.shard_map(jax.vmap(function), mesh=MESH, in_specs=P("x"), out_specs=P("x"))

    def with_gradient(batch):
        """Reverse mode from outside, also in a factor that all devices share."""

        def total(radii, factor):
            return (values := batch(factor * radii)).sum(), values

        def run(radii):
            (derivatives, of_factor), values = jax.grad(total, (0, 1), has_aux=True)(radii, 1.0)
            return values, derivatives, of_factor

        return jax.jit(run)

    both = jax.value_and_grad(one)
    expected = jax.jit(jax.vmap(both))(RADII)
    expected += (np.sum(expected[1] * RADII),)

    def agree(results):
        for result, truth in zip(results, expected, strict=False):
            np.testing.assert_allclose(np.ravel(result), truth, rtol=1e-7)

    compiled = jax.jit(jax.vmap(both)).lower(SPLIT).compile()
    assert "all-gather" not in compiled.as_text()
    agree(results := compiled(SPLIT))
    assert results[0].sharding.spec == P("x")
    agree(jax.jit(on_devices(both))(SPLIT))
    with jax.numpy_rank_promotion("raise"):
        agree(jax.jit(jax.vmap(both))(RADII))
    if thorough:
        agree([jax.vmap(one)(SPLIT)])
        with jax.set_mesh(MESH), jax.numpy_rank_promotion("raise"):
            agree(with_gradient(jax.vmap(one))(SPLIT))
            agree(with_gradient(on_devices(one))(SPLIT))
        square = jax.device_put(RADII.reshape(2, 2), NamedSharding(SQUARE, P("x", "y")))
        agree(jax.jit(jax.vmap(jax.vmap(both)))(square))
        energies = jax.device_put(4 * RADII, SPLIT.sharding)
        fluxes = [jp.positron_flux(BURST, energy) for energy in (energies, 4 * RADII)]
        np.testing.assert_allclose(*fluxes, rtol=1e-9)


for name in sys.argv[1:]:
    check(CASES[name], thorough=name == "flux")
    print(name, "agrees", flush=True)
