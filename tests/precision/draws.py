"""Random models from all over the default bounds, and what each observable makes of them."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxprop as jp

ENERGY = np.geomspace(10, 1e4, 30)  # GeV; past the cooling edge
MANY = np.geomspace(10, 1e4, 40)  # a batch of bursts is interpolated at more than 36
FEW = ENERGY[::6]
GAMMA, X_RAY = np.geomspace(10, 1e6, 4), np.geomspace(1e-9, 1e-3, 4)  # GeV
ANGLE, RADIUS = np.array([0.2, 2.0, 20.0, 150.0]), np.array([2.0, 20.0, 200.0, 2000.0])
WITH_BACKGROUND = {"background": 10 / ENERGY**3}
# Below this fraction of Geminga's peak, errors count as absolute; docs/numerics.md#accuracy.
FLOOR = 1e-2
MAX_DRIFT = 200  # ten times Geminga's; the sweeps of a faster pulsar take minutes
OF_PULSAR = "r_star efficiency spectral_index distance age log10_d_inner log10_d_outer"
OF_PULSAR += " delta_inner delta_outer b_field e_max"


class Case(NamedTuple):
    observable: Callable
    arguments: tuple
    weight: object  # with which the result is roughly flat
    parts: dict
    also_varied: str = ""
    options: dict | None = None

    def of(self, point):
        model = jp.Model(energy=1.23e49, **self.parts).replace(**point)
        return jnp.asarray(self.observable(model, *self.arguments, **self.options or {}))

    def draws(self, count, seed):
        """Geminga, and then random models: each parameter's values, and the size of its step."""
        model, rng = jp.Model(energy=1.23e49, **self.parts), np.random.default_rng(seed)
        values, steps = {}, {}
        for name in f"{OF_PULSAR} {self.also_varied}".split():
            start = float(model.parameters()[name])
            low, high = model.declarations()[name].default_bounds(start)
            is_wide = low > 0 and high > 10 * low
            grid = (np.geomspace if is_wide else np.linspace)(low, high, 10_001)
            # Both precisions must see the same numbers.
            values[name] = np.float32([start, *rng.choice(grid, 1000)]).astype(float)
            steps[name] = values[name] if is_wide else np.full(1001, (high - low) / 10)
        rows = np.flatnonzero(_drift_over_diffusion(values) < MAX_DRIFT)[:count]
        return jax.tree.map(lambda column: column[rows], (values, steps))


def _drift_over_diffusion(values):
    """v² t / D₁ at 10 GeV."""
    speed = 1e5 * np.hypot(values.get("transverse_velocity", 0), values.get("radial_velocity", 0))
    d_inner = 10 ** (values["log10_d_inner"] - 4 * values["delta_inner"])
    return speed**2 * values["age"] * 3.156e7 / d_inner


def flux(also_varied="", solver=None, **parts):
    return Case(jp.positron_flux, (ENERGY,), ENERGY**3, parts, also_varied, {"solver": solver})


def light(observable, photons, also_varied="", options=None, **parts):
    parts = {"history": jp.SpinDown()} | parts
    if observable in (jp.gamma_flux, jp.synchrotron_flux):
        return Case(observable, (photons,), photons**2, parts, also_varied, options)
    weight = np.outer(photons**2, ANGLE)
    return Case(observable, (photons, ANGLE), weight, parts, also_varied, options)


halo = partial(light, jp.surface_brightness, GAMMA)
SPINNING, MOVING = jp.SpinDown(), "transverse_velocity radial_velocity"
COARSE = {"solver": jp.EnergyGrid(elements=16, steps=48)}
CASES = {
    "burst": Case(jp.positron_flux, (MANY,), MANY**3, {}),
    "spin-down": flux("tau0 braking_index", history=SPINNING, losses=jp.SchlickeiserRuppel()),
    "cutoff": flux("e_cut", spectrum=jp.ExponentialCutoff(1e4), diffusion=jp.OneZone()),
    "smooth": flux(
        "e_break index_below",
        spectrum=jp.BrokenPowerLaw(500.0, 1.5),
        diffusion=jp.SmoothTransition(10.0),
    ),
    "slab": flux("half_height latitude", galaxy=jp.Slab()),
    "superdiffusion": flux("levy_index", diffusion=jp.Superdiffusion(law="outer")),
    "ballistic": flux(diffusion=jp.QuasiBallistic("outer"), history=SPINNING),
    "splitting": flux(solver=jp.OperatorSplitting(dt=2e4, dr=10.0, energy_ratio=1.5)),
    "comoving": flux(MOVING, motion=jp.Moving(205.0)),
    "birthplace": flux(MOVING, motion=jp.Moving(205.0, zone="birthplace"), history=SPINNING),
    "energy grid": flux("b_inner", b_inner=1.0, losses=jp.DiscreteCompton()),
    "evolving": flux("radius_index diffusion_index zone_time", diffusion=jp.EvolvingZone()),
    "waves": flux(
        "source_size ion_density",
        jp.WaveGrowth(32, 40, 120),
        history=SPINNING,
        diffusion=jp.SelfGenerated(),
    ),
    "coefficient": Case(jp.diffusion_coefficient, (FEW, RADIUS), 1e-28, {}),
    "density": Case(jp.density, (FEW, RADIUS), np.outer(FEW**2, RADIUS), {"history": SPINNING}),
    "dipole": Case(jp.dipole, (ENERGY,), 1.0, {}, options=WITH_BACKGROUND),
    "anisotropy": Case(
        jp.anisotropy, (ENERGY,), 1.0, {"diffusion": jp.OneZone()}, "", WITH_BACKGROUND
    ),
    "secondaries": Case(jp.secondary_flux, (FEW,), FEW**3, {"galaxy": jp.Slab()}, "half_height"),
    "disc": Case(jp.disc_flux, (FEW,), FEW**3, {"galaxy": jp.Slab()}, "half_height"),
    "gamma rays": light(jp.gamma_flux, GAMMA, options={"aperture": 5.0}),
    "X-rays": light(jp.synchrotron_flux, X_RAY),
    "halo": halo(options={"psf": 0.3}),
    "X-ray halo": light(jp.synchrotron_brightness, X_RAY, "b_inner", COARSE, b_inner=1.0),
    "anisotropic halo": halo("alfven_mach inclination", diffusion=jp.Anisotropic()),
    "moving density": Case(
        jp.density,
        (FEW[2:], RADIUS),
        np.outer(FEW[2:] ** 2, RADIUS),
        {"history": SPINNING, "motion": jp.Moving(205.0)},
        MOVING,
        {"angle": 60.0},
    ),
    "Gaussian": Case(
        jp.gaussian_fit,
        ((1e3, 2.5e4), 3e3, 0.3, 2.0),
        np.array([1e15, 1, 1]),
        {"history": SPINNING},
    ),
    "diffuse": Case(jp.diffuse_intensity, (GAMMA[:3], (15, 125), (-5, 5)), GAMMA[:3] ** 2, {}),
    "diffusion angle": Case(jp.diffusion_angle, (GAMMA[1:3],), 1.0, {"history": SPINNING}),
}


class Found(NamedTuple):
    """Each has the models as its first axis."""

    values: np.ndarray
    gradients: np.ndarray  # of the mean relative value, for a step in each parameter
    plain_gradients: np.ndarray  # of the plain sum


class Comparison:
    """One case's random models, solved in float64 at once and in any precision on request."""

    def __init__(self, case, count, seed, wrt=None):
        self.points, steps = case.draws(count, seed)
        self.steps = {name: steps[name] for name in wrt or steps}

        def value_and_pullback(point, cotangent):
            varied = {name: point[name] for name in self.steps}
            values, pullback = jax.vjp(lambda varied: case.of(point | varied), varied)
            return values, pullback(cotangent)[0]

        self.alone, self.batch = jax.jit(value_and_pullback), jax.jit(jax.vmap(value_and_pullback))
        self.ones = np.ones(jax.eval_shape(jax.vmap(case.of), self.points).shape)
        values, plain = self.batch(self.points, self.ones)
        values = np.abs(np.asarray(values))
        self.scale = np.fmax(values, FLOOR * np.nanmax(values[0] * case.weight) / case.weight)
        self.expected = self._found(partial(self.batch, self.points), plain)

    def _found(self, solve, plain=None):
        values, gradients = solve(1 / (self.scale * self.scale[0].size))
        relative, plain = (
            np.stack([np.asarray(each[name]) * self.steps[name] for name in self.steps], axis=1)
            for each in (gradients, plain or solve(self.ones)[1])
        )
        return Found(np.asarray(values), relative, plain)

    def in_batch(self):
        return self._found(partial(self.batch, self.points))

    def one_by_one(self):
        def solve(cotangents):
            rows = [self.alone(self.point(row), each) for row, each in enumerate(cotangents)]
            return jax.tree.map(lambda *leaves: jnp.stack(leaves), *rows)

        return self._found(solve)

    def point(self, row):
        return {name: values[row] for name, values in self.points.items()}

    def errors(self, found):
        """Per model: the error of its values, and that of its gradient."""
        count, expected = len(self.scale), self.expected
        of_values = (np.abs(found.values - expected.values) / self.scale).reshape(count, -1)
        size = np.maximum(np.abs(expected.gradients).max(axis=1, keepdims=True), 1.0)
        return of_values.max(axis=1), (np.abs(found.gradients - expected.gradients) / size).max(1)
