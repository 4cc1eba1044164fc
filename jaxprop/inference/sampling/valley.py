"""Coordinates in which the posterior's curved valley is straight.

The first coordinate runs along one parameter. The others measure the distance from the valley's
floor in local standard deviations. The map is exact and its Jacobian is known, so a poor map
slows the sampler but cannot bias it.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprop.likelihood.likelihood import Likelihood
from jaxprop.model.part import Number

# The logit of a uniform variable is close to a Gaussian of this width.
_LOGIT_WIDTH = 1.8
_DEPTH = 30.0  # the floor is followed until χ² has risen by this much
_MOST_NODES = 50
_WALL, _SLOWING, _SHARPNESS = 5.0, 0.92, 3.0
_BLUR = 0.9  # twice the variance of the interpolating kernel, in nodes²


class Valley(NamedTuple):
    lead: Number  # (parameters,): one-hot
    positions: Number  # (nodes,): the leading logit, evenly spaced
    floors: Number  # (nodes, parameters)
    factors: Number  # (nodes, parameters, parameters): lower Cholesky factors
    second: Number  # (parameters,): one-hot, or all zero
    bends: Number  # (nodes, parameters): the floor's curvature along the second coordinate
    centre: Number
    width: Number
    walls: Number  # (2,): the first coordinate, where χ² has risen by _WALL on each side

    def unit(self, coordinates: Any) -> tuple[Array, Array]:
        """The place in the unit cube, and the log Jacobian of the map."""
        # Slowing down past the walls turns a cliff, such as a bound makes, into a slope.
        along = jnp.sum(self.lead * coordinates)
        past = _SHARPNESS * jnp.stack([self.walls[0] - along, along - self.walls[1]])
        slowed = along - _SLOWING / _SHARPNESS * jnp.diff(jax.nn.softplus(past))[0]
        pace = 1 - _SLOWING * jnp.sum(jax.nn.sigmoid(past))
        position = self.centre + self.width * slowed
        # A smooth partition of unity: the sampler needs smooth gradients more than a tight fit.
        apart = (position - self.positions) / (self.positions[1] - self.positions[0])
        shares = jax.nn.softmax(-(apart**2) / _BLUR)
        floor = jnp.sum(shares[:, None] * self.floors, axis=0)
        factor = jnp.sum(shares[:, None, None] * self.factors, axis=0)
        across = floor + jnp.sum(factor * coordinates * (1 - self.lead), axis=1)
        across += (
            jnp.sum(shares[:, None] * self.bends, axis=0) * jnp.sum(self.second * coordinates) ** 2
        )
        logit = jnp.where(self.lead > 0, position, across)
        squeeze = jax.nn.log_sigmoid(logit) + jax.nn.log_sigmoid(-logit)
        return jax.nn.sigmoid(logit), jnp.sum(jnp.log(jnp.diag(factor)) + squeeze) + jnp.log(pace)


def _floor(likelihood: Likelihood, logit: np.ndarray, moving: np.ndarray) -> tuple:
    """Damped Gauss–Newton on χ² plus the logits' prior: the logits, that sum, and its curvature."""
    space = likelihood.space

    def expand(logit: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        unit = (1 + np.tanh(logit / 2)) / 2
        _, residuals, jacobian, _ = likelihood.evaluate(space.point(unit))
        jacobian = jacobian * space.slope(space.point(unit)) * unit * (1 - unit)
        jacobian = np.vstack([np.nan_to_num(jacobian), np.eye(len(logit)) / _LOGIT_WIDTH])
        residuals = np.append(residuals, logit / _LOGIT_WIDTH)
        height = np.nan_to_num(residuals @ residuals, nan=np.inf)
        return height, jacobian.T @ np.nan_to_num(residuals), jacobian.T @ jacobian

    (height, slope, curvature), length = expand(logit), 1.0
    for _ in range(25):
        step = np.zeros(len(logit))
        step[moving] = -np.linalg.solve(curvature[moving][:, moving], slope[moving])
        if -slope @ step < 1e-4:
            break
        trial = expand(logit + length * step)
        if trial[0] < height:
            logit, (height, slope, curvature), length = (
                logit + length * step,
                trial,
                min(2 * length, 1),
            )
        else:
            length /= 3
    return logit, height, curvature


def _settled(likelihood: Likelihood, point: np.ndarray) -> tuple:
    unit = np.clip(likelihood.space.unit(point), 0.01, 0.99)
    return _floor(likelihood, np.log(unit / (1 - unit)), np.ones(len(point), bool))


def find_valley(likelihood: Likelihood, best: np.ndarray) -> Valley:
    """Follow the floor from the best fit, along r_star if it is free."""
    start = _settled(likelihood, best)
    errors = np.sqrt(np.diag(np.linalg.inv(start[2])))
    place = (
        likelihood.free.index("r_star") if "r_star" in likelihood.free else int(np.argmax(errors))
    )
    others, step = np.arange(len(best)) != place, min(errors[place] / 5, 0.2)
    sides = []
    for direction in (-1, 1):
        nodes = [start, start]
        while len(nodes) < _MOST_NODES and (len(nodes) < 4 or nodes[-1][1] < start[1] + _DEPTH):
            guess = 2 * nodes[-1][0] - nodes[-2][0]
            guess[place] = nodes[-1][0][place] + direction * step
            nodes.append(_floor(likelihood, guess, others))
        sides.append(nodes[2:])
    nodes = [*sides[0][::-1], start, *sides[1]]
    risen = [sum(node[1] < start[1] + _WALL for node in side) + 1 for side in sides]
    walls = np.array([-1, 1]) * np.maximum(np.array(risen) * step / errors[place], 1.0)
    floors = np.array([node[0] for node in nodes])
    # At a fixed r_star, the efficiency still curves with the index.
    second = (np.array(likelihood.free) == "spectral_index") & others
    order = np.concatenate([np.flatnonzero(second), np.flatnonzero(others & ~second)])
    factors, bends = np.tile(np.eye(len(best)), (len(nodes), 1, 1)), np.zeros_like(floors)
    for factor, bend, (floor, _, curvature) in zip(factors, bends, nodes, strict=True):
        block = np.ix_(order, order)
        factor[block] = np.linalg.cholesky(np.linalg.inv(curvature[block]))
        if second.any():
            reach = 2 * factor @ second
            ends = [
                _floor(likelihood, floor + side * reach, others & ~second)[0] for side in (-1, 1)
            ]
            bend[:] = (ends[0] + ends[1] - 2 * floor) / 8
    positions = floors[:, place].copy()
    # Sharpening undoes the blur of the smooth interpolation.
    floors[1:-1] -= _BLUR / 4 * np.diff(floors, n=2, axis=0)
    valley = Valley(
        lead=np.where(others, 0.0, 1.0),
        positions=positions,
        floors=floors,
        factors=factors,
        second=np.where(second, 1.0, 0.0),
        bends=bends,
        centre=start[0][place],
        width=errors[place],
        walls=walls,
    )
    return Valley(*map(jnp.asarray, valley))


def relative_weight(likelihood: Likelihood, best: np.ndarray, other: np.ndarray) -> float:
    """Roughly, the posterior mass near `other` over that near `best`, by Laplace's method."""
    modes = [_settled(likelihood, point) for point in (best, other)]
    here, there = (
        -(height + np.linalg.slogdet(curvature)[1]) / 2 for _, height, curvature in modes
    )
    return 0.0 if np.allclose(modes[0][0], modes[1][0], atol=0.1) else float(np.exp(there - here))
