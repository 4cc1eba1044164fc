"""The density at Earth of a burst at rest, interpolated in energy.

It falls off about as exp(−ξ²) / λ³, which is cheap to compute at every energy. What is left
after dividing by it changes slowly, and its logarithm is interpolated.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprop.model.model import Model
from jaxprop.solvers.characteristics.mesh import FARTHEST, Reach
from jaxprop.solvers.cooling.track import Track
from jaxprop.solvers.gaussian import diffusion_lengths
from jaxprop.solvers.interpolation import Stencils, interpolate_or_solve, make_grid
from jaxprop.solvers.scales import scale, scaled_floor

# Of the flux: a tenth of the solver's accuracy in each precision.
_TOLERANCE = {"float64": 1e-4, "float32": 3e-4}
# Beyond this reach the solver's error grows quickly, so no node lies there.
_LAST_REACH = 4.5
# In ln E per unit of reach. It exceeds the true slope, and moves the grid's end without jumps.
_RETREAT = 10.0
_LINEAR_BELOW = -0.25  # the place from which a line continues the polynomial


class _Trend(NamedTuple):
    reach: Array  # ξ at Earth
    value: Array

    @classmethod
    def of(cls, model: Model, track: Track) -> "_Trend":
        boundaries, _ = model.diffusion.shells(model, track.energy)
        lengths = diffusion_lengths(model, track, points=12)
        reach = Reach(boundaries, lengths).at(model.distance)
        held = jnp.where(reach > FARTHEST, FARTHEST, reach)
        return cls(reach, jnp.exp(-(held**2) - 3 * jnp.log(lengths[-1])))


def interpolated_density(
    scaled_density: Callable[[Model, Track], Array],
    track_of: Callable[[Model, Array], Track],
    model: Model,
    energy: Array,
) -> Array:
    """Pairs per GeV and cm³, shape (energies,). `scaled_density` solves for them, over `scale`."""
    # So the result is exactly linear in the efficiency, also at zero.
    efficiency, model = model.efficiency, model.with_own({"efficiency": 1.0})
    track = track_of(model, energy)
    trend, pairs = _Trend.of(model, track), scale(model, track)
    is_dark = (trend.reach > FARTHEST) | (pairs == 0)
    grid = make_grid(model, energy, _RETREAT * jnp.maximum(trend.reach - _LAST_REACH, 0.0))
    place = jnp.where(is_dark, 0.0, grid.place)
    beyond = jnp.where(place < _LINEAR_BELOW, _LINEAR_BELOW - place, 0.0)
    stencils = Stencils.around(place + beyond)

    def solve(energy: Array) -> Array:
        track = track_of(model, energy)
        return scaled_density(model, track) / _Trend.of(model, track).value

    def estimate(on_grid: Array) -> Array:
        logs = jnp.log(jnp.where(on_grid > 0, on_grid, 1.0))
        return jnp.exp(stencils.polynomial(logs) + beyond * (logs[0] - logs[1]))

    def excess(on_grid: Array) -> Array:
        logs = jnp.log(on_grid)
        error = stencils.error(logs)
        error += beyond * (beyond + 2) * jnp.abs(logs[0] - 2 * logs[1] + logs[2])
        # Past the nodes, the solver too is right only down to the floor.
        density = trend.value * jnp.exp(logs[0] + beyond * jnp.abs(logs[0] - logs[1]) + error)
        weight = jnp.minimum(density / scaled_floor(model, track), 1.0)
        error *= jnp.where(trend.reach > _LAST_REACH, weight, 1.0)
        return jnp.where(is_dark, 0.0, error / _TOLERANCE[energy.dtype.name])

    without_trend = interpolate_or_solve(solve, grid, estimate, excess)
    return efficiency * pairs * jnp.where(is_dark, 0.0, trend.value * without_trend)
