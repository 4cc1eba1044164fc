"""What device.py compares between a device and float64 on the CPU."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxprop as jp
from jaxprop.runtime.compilation import Effort, HostFunction

Point = dict[str, float]
_ENERGY = np.geomspace(10, 1e4, 40)  # GeV; it passes the cooling edge
_PHOTONS, _ANGLES = np.array([10.0, 2e4, 1e6]), np.array([0.3, 3.0, 30.0, 170.0])  # GeV, degrees
_FLUX_FLOOR = 0.1  # of E³Φ, as in docs/numerics.md
_STEP = 1e-6  # of a finite difference, in a parameter's logarithm

_GEMINGA = {"r_star": 60.0, "distance": 250.0}
# So far out that the density nears the end of float32's range; and Earth just inside the zone.
_TAILS = [{"r_star": radius, "distance": 2500.0} for radius in (100.0, 20.0, 200.0)]
_TAILS += [{"r_star": 250.0 + 2**-10, "distance": 250.0}]


class Case(NamedTuple):
    observable: Callable[[Point], jax.Array]
    floor: np.ndarray | float  # below it, errors count as absolute
    points: list[Point]  # the first is ordinary, and the others lie in the far tails
    is_interpolated: bool = False  # by a CPU alone, so that float64 too agrees to 1e-4 only
    repeats: int = 1

    def mean_logarithm(self, point: Point) -> tuple[jax.Array, jax.Array]:
        """What is differentiated; and the values, in units of the floor."""
        values = self.observable(point) / self.floor
        return jnp.mean(jnp.log1p(jnp.abs(values))), values


class Outcome(NamedTuple):
    """Of one case, with its points as the first axis."""

    values: np.ndarray  # in units of the floor
    gradients: np.ndarray | None  # of `Case.mean_logarithm`, in the parameters' logarithms
    is_interpolated: bool
    repeats: bool = True  # whether every call gave the same bits


def _flux(energy: np.ndarray, points: list[Point], **parts: object) -> Case:
    def spectrum(point: Point) -> jax.Array:
        return jp.positron_flux(jp.Model().replace(**parts, **point), energy)

    return Case(spectrum, _FLUX_FLOOR / energy**3, points)


def _batch() -> Case:
    one = _flux(_ENERGY, [_GEMINGA, *_TAILS[:3]])
    factors, ages = np.meshgrid(np.geomspace(0.4, 8, 4), np.geomspace(5e4, 2e6, 4))

    def spectra(point: Point) -> jax.Array:
        grid = {"distance": point["distance"] * factors.ravel(), "age": ages.ravel()}
        return jax.vmap(lambda row: one.observable(point | row))(grid)

    return one._replace(observable=spectra, is_interpolated=True)


def _halo() -> Case:
    def brightness(point: Point) -> jax.Array:
        model = jp.Model(history=jp.SpinDown()).replace(**point)
        return jp.surface_brightness(model, _PHOTONS, _ANGLES)

    # A ten-thousandth of Geminga's E² I near its centre.
    return Case(brightness, 1e-10 / _PHOTONS[:, None] ** 2, [_GEMINGA, *_TAILS])


def _waves() -> Case:
    points = [{"efficiency": 0.75, "distance": distance} for distance in (250.0, 2500.0, 3.0)]
    return _flux(_ENERGY[::5], points, diffusion=jp.SelfGenerated(), history=jp.SpinDown())


def _galaxy() -> Case:
    parts = [jp.ComputedSecondaries(), jp.Disc(min_distance=3000.0)]
    analysis = jp.Analysis(jp.Model(galaxy=jp.Slab()), components=parts)
    points = [_GEMINGA, *_TAILS]
    return Case(analysis.log_likelihood, 100.0, points, is_interpolated=True, repeats=10)


CASES: dict[str, Callable[[], Case]] = {
    "A spectrum": lambda: _flux(_ENERGY, [_GEMINGA, *_TAILS]),
    "A batch of spectra": _batch,
    "A halo": _halo,
    # The modes do not resolve a zone that holds Earth, or a wide one.
    "A moving pulsar": lambda: _flux(
        _ENERGY[::5], [_GEMINGA, *_TAILS[:2]], motion=jp.Moving(205.0)
    ),
    "The energy grid": lambda: _flux(
        _ENERGY, [_GEMINGA, *_TAILS], losses=jp.DiscreteCompton(), b_inner=1.0
    ),
    "An evolving zone": lambda: _flux(
        _ENERGY[::5], [_GEMINGA, *_TAILS], diffusion=jp.EvolvingZone(diffusion_index=0.5)
    ),
    "Self-generated waves": _waves,
    "The whole Galaxy's likelihood": _galaxy,
}


def _chosen(name: str, quick: bool) -> tuple[Case, Effort]:
    case = CASES[name]()
    if not quick:
        return case, "most"
    return case._replace(points=case.points[:2], repeats=min(case.repeats, 2)), "least"


def outcome(name: str, quick: bool) -> Outcome:
    """With JAX's own gradients, which a `quick` check leaves out in float64."""
    case, effort = _chosen(name, quick)
    if quick and jax.config.jax_enable_x64:
        solve = HostFunction(case.mean_logarithm, effort)
        values = np.array([solve(point)[1] for point in case.points])
        return Outcome(values, None, case.is_interpolated)
    both = HostFunction(jax.value_and_grad(case.mean_logarithm, has_aux=True), effort)

    def at(point: Point) -> tuple[np.ndarray, np.ndarray]:
        (_, values), gradient = jax.device_get(both(point))
        return values, np.array([value * gradient[key] for key, value in point.items()])

    values, gradients = map(np.array, zip(*map(at, case.points), strict=True))
    first = [values[0].tobytes(), gradients[0].tobytes()]
    again = [[each.tobytes() for each in at(case.points[0])] for _ in range(case.repeats)]
    return Outcome(values, gradients, case.is_interpolated, all(each == first for each in again))


def reference(name: str, quick: bool) -> Outcome:
    """With central differences for the gradients."""
    case, _ = _chosen(name, quick)
    at = HostFunction(case.mean_logarithm, "least")

    def slope(point: Point, key: str) -> float:
        above, below = (at(point | {key: point[key] * np.exp(h)})[0] for h in (_STEP, -_STEP))
        return float(above - below) / (2 * _STEP)

    values = np.array([at(point)[1] for point in case.points])
    gradients = np.array([[slope(point, key) for key in point] for point in case.points])
    return Outcome(values, gradients, case.is_interpolated)
