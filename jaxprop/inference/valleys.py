"""Coordinates in which each curved valley of the posterior is straight."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprop.analysis.likelihood import Likelihood
from jaxprop.numerics.least_squares import levenberg_marquardt
from jaxprop.typing import Number

# The logit of a uniform variable is close to a Gaussian of this width.
_LOGIT_WIDTH = 1.8
_MAX_DELTA_CHI2 = 30.0  # the valley is followed until χ² has risen by this much
_MAX_NODES = 50
_CUTOFF_DELTA_CHI2, _COMPRESSION, _STEEPNESS = 5.0, 0.92, 3.0
_FAR = 20.0  # a cutoff that no chain reaches
_NEGLIGIBLE = 1e-4  # of the posterior
_KERNEL_VARIANCE = 0.9  # twice the variance of the interpolating kernel, in nodes²


class Valley(NamedTuple):
    """A reparametrisation of the posterior, which straightens its valley.

    The first coordinate runs along one parameter. The others measure the distance from the
    conditional minimum, in local standard deviations. The map is exact and its Jacobian is known,
    so a poor one slows the sampler but cannot bias it.
    """

    lead: Number  # (parameters,): one-hot
    positions: Number  # (nodes,): the leading logit, evenly spaced
    centres: Number  # (nodes, parameters)
    factors: Number  # (nodes, parameters, parameters): lower Cholesky factors
    second: Number  # (parameters,): one-hot, or all zero
    curvatures: Number  # (nodes, parameters): of the valley, along the second coordinate
    centre: Number
    width: Number
    cutoffs: Number  # (2,): the first coordinate, where a steep rise of χ² begins on each side

    def unit(self, coordinates: Number) -> tuple[Array, Array]:
        """The position in the unit cube, and the log Jacobian of the map."""
        # Compressing the coordinate beyond the cutoffs softens a steep rise, as at a bound.
        along = jnp.sum(self.lead * coordinates)
        past = _STEEPNESS * jnp.stack([self.cutoffs[0] - along, along - self.cutoffs[1]])
        compressed = along - _COMPRESSION / _STEEPNESS * jnp.diff(jax.nn.softplus(past))[0]
        derivative = 1 - _COMPRESSION * jnp.sum(jax.nn.sigmoid(past))
        position = self.centre + self.width * compressed
        centre_line, factor, curvature = self._at(position)
        across = centre_line + jnp.sum(factor * coordinates * (1 - self.lead), axis=1)
        across += curvature * jnp.sum(self.second * coordinates) ** 2
        logit = jnp.where(self.lead > 0, position, across)
        log_sigmoid_derivative = jax.nn.log_sigmoid(logit) + jax.nn.log_sigmoid(-logit)
        log_jacobian = jnp.sum(jnp.log(jnp.diag(factor)) + log_sigmoid_derivative)
        return jax.nn.sigmoid(logit), log_jacobian + jnp.log(derivative)

    def _at(self, position: Array) -> tuple[Array, Array, Array]:
        """The centre line, the Cholesky factor and the curvature at this leading logit."""
        # A smooth partition of unity: the sampler needs smooth gradients more than a tight fit.
        apart = (position - self.positions) / (self.positions[1] - self.positions[0])
        weights = jax.nn.softmax(-(apart**2) / _KERNEL_VARIANCE)
        centre_line = jnp.sum(weights[:, None] * self.centres, axis=0)
        factor = jnp.sum(weights[:, None, None] * self.factors, axis=0)
        return centre_line, factor, jnp.sum(weights[:, None] * self.curvatures, axis=0)

    def squared_distance(self, unit: Array) -> Array:
        """From the valley's lowest point to one in the unit cube, in standard deviations."""
        margin = jnp.finfo(unit.dtype).eps
        logit = jax.scipy.special.logit(jnp.clip(unit, margin, 1 - margin))
        position = jnp.sum(self.lead * logit)
        centre_line, factor, curvature = self._at(position)
        offset = (logit - centre_line) * (1 - self.lead)
        offset -= curvature * jnp.sum(self.second * offset / jnp.diag(factor)) ** 2
        across = jnp.linalg.solve(factor, offset)
        return jnp.sum(across**2) + ((position - self.centre) / self.width) ** 2


def _conditional_minimum(likelihood: Likelihood, logit: np.ndarray, moving: np.ndarray) -> tuple:
    """Minimise χ² plus the logits' prior in the `moving` logits: the point, sum and curvature."""
    space = likelihood.space

    def linearise(logit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        unit = (1 + np.tanh(logit / 2)) / 2
        _, residuals, jacobian, _ = likelihood.evaluate(space.point(unit))
        jacobian = jacobian * space.derivative(space.point(unit)) * unit * (1 - unit)
        jacobian = np.vstack([np.nan_to_num(jacobian), np.eye(len(logit)) / _LOGIT_WIDTH])
        return np.append(np.nan_to_num(residuals, nan=1e6), logit / _LOGIT_WIDTH), jacobian

    low, high = np.where(moving, -np.inf, logit), np.where(moving, np.inf, logit)
    found, _ = levenberg_marquardt(linearise, logit, low, high, max_steps=40)
    return found.point, found.chi2, found.curvature


def _mode(likelihood: Likelihood, point: np.ndarray) -> tuple:
    unit = np.clip(likelihood.space.unit(point), 0.01, 0.99)
    return _conditional_minimum(likelihood, np.log(unit / (1 - unit)), np.ones(len(point), bool))


def _followed(likelihood: Likelihood, start: tuple, moving: np.ndarray, step: float) -> list[tuple]:
    """The conditional minima at each `step` of the one logit that is not `moving`."""
    nodes = [start, start]
    while len(nodes) < _MAX_NODES and (len(nodes) < 4 or nodes[-1][1] < start[1] + _MAX_DELTA_CHI2):
        guess = np.where(moving, 2 * nodes[-1][0] - nodes[-2][0], nodes[-1][0] + step)
        nodes.append(_conditional_minimum(likelihood, guess, moving))
    return nodes[2:]


def _reach(likelihood: Likelihood, nodes: list[tuple], moving: np.ndarray, width: float) -> float:
    """How far from the first of the `nodes` a steep rise of χ² begins, in units of `width`."""
    distances = np.array([abs(node[0] - nodes[0][0])[~moving][0] for node in nodes]) / width
    rises = np.array([node[1] - nodes[0][1] for node in nodes])
    if np.all(rises < 1 + 1.5 * distances**2):
        return _FAR  # softening a gentle rise would make a long tail, in which chains stick
    beyond = min(np.sum(rises < _CUTOFF_DELTA_CHI2), len(nodes) - 1)
    if rises[beyond] < _MAX_DELTA_CHI2:
        return max(distances[beyond], 1.0)
    # A plateau ends in a wall, which one step of the nodes leaps over: bisect that step.
    low, high = nodes[beyond - 1][0], nodes[beyond][0]
    for _ in range(6):
        middle, chi2, _ = _conditional_minimum(likelihood, (low + high) / 2, moving)
        low, high = (middle, high) if chi2 < nodes[0][1] + _CUTOFF_DELTA_CHI2 else (low, middle)
    return abs(low - nodes[0][0])[~moving][0] / width


def find_valley(likelihood: Likelihood, best: np.ndarray) -> Valley:
    """Follow the conditional minimum from the best fit, along r_star if that is free."""
    start = _mode(likelihood, best)
    errors = np.sqrt(np.diag(np.linalg.inv(start[2])))
    free = likelihood.free
    column = free.index("r_star") if "r_star" in free else int(np.argmax(errors))
    others = np.arange(len(best)) != column
    while True:
        step = min(errors[column] / 5, 0.2)
        sides = [_followed(likelihood, start, others, sign * step) for sign in (-1, 1)]
        is_flat = any(side[-1][1] < start[1] + _CUTOFF_DELTA_CHI2 for side in sides)
        if not is_flat or errors[column] >= _LOGIT_WIDTH:
            break
        # Data that only bound a parameter leave a plateau, far wider than the curvature at its end.
        errors[column] = min(5 * errors[column], _LOGIT_WIDTH)
    nodes = [*sides[0][::-1], start, *sides[1]]
    reaches = [_reach(likelihood, [start, *side], others, errors[column]) for side in sides]
    cutoffs = np.array([-1, 1]) * np.array(reaches)
    centres = np.array([node[0] for node in nodes])
    # At a fixed r_star, the efficiency still curves with the index.
    second = (np.array(likelihood.free) == "spectral_index") & others
    order = np.concatenate([np.flatnonzero(second), np.flatnonzero(others & ~second)])
    factors, curvatures = np.tile(np.eye(len(best)), (len(nodes), 1, 1)), np.zeros_like(centres)
    for factor, quadratic, (centre_line, _, curvature) in zip(
        factors, curvatures, nodes, strict=True
    ):
        block = np.ix_(order, order)
        factor[block] = np.linalg.cholesky(np.linalg.inv(curvature[block]))
        if second.any():
            offset = 2 * factor @ second
            ends = [
                _conditional_minimum(likelihood, centre_line + side * offset, others & ~second)[0]
                for side in (-1, 1)
            ]
            quadratic[:] = (ends[0] + ends[1] - 2 * centre_line) / 8
    positions = centres[:, column].copy()
    # This cancels the bias of the smooth interpolation.
    centres[1:-1] -= _KERNEL_VARIANCE / 4 * np.diff(centres, n=2, axis=0)
    valley = Valley(
        lead=np.where(others, 0.0, 1.0),
        positions=positions,
        centres=centres,
        factors=factors,
        second=np.where(second, 1.0, 0.0),
        curvatures=curvatures,
        centre=start[0][column],
        width=errors[column],
        cutoffs=cutoffs,
    )
    return valley


def relative_weight(likelihood: Likelihood, best: np.ndarray, other: np.ndarray) -> float:
    """Roughly, the posterior mass near `other` over that near `best`, by Laplace's method."""
    modes = [_mode(likelihood, point) for point in (best, other)]
    here, there = (
        -(objective + np.linalg.slogdet(curvature)[1]) / 2 for _, objective, curvature in modes
    )
    return 0.0 if np.allclose(modes[0][0], modes[1][0], atol=0.1) else float(np.exp(there - here))


class Mixture(NamedTuple):
    """Valleys that share the posterior out among them, each taking what lies nearest to it.

    The shares add up to 1 everywhere. So, as with a valley's map, poor ones cannot bias the draws.
    """

    valleys: tuple[Valley, ...]
    depths: Number  # (valleys,): χ² plus the logits' prior, at each one's lowest point

    @classmethod
    def of(cls, likelihood: Likelihood, minima: Sequence[np.ndarray]) -> "Mixture":
        """With the first of the `minima`, and each other one that has any weight."""
        kept: list[np.ndarray] = []
        for point in minima:
            if all(relative_weight(likelihood, known, point) > _NEGLIGIBLE for known in kept):
                kept.append(point)
        valleys = tuple(find_valley(likelihood, point) for point in kept)
        return cls(valleys, np.array([_mode(likelihood, point)[1] for point in kept]))

    def labels(self) -> list[Number]:
        """What `unit` takes for each valley."""
        count = len(self.valleys)
        return [np.asarray(k, np.int32) for k in range(count)] if count > 1 else [None]

    def arrays(self) -> list[np.ndarray]:
        """For storing. A lone valley needs no depth."""
        several = len(self.valleys) > 1
        return list(map(np.asarray, jax.tree.leaves(self if several else self.valleys)))

    @classmethod
    def from_arrays(cls, arrays: Sequence[np.ndarray]) -> "Mixture":
        size = len(Valley._fields)
        own = [arrays[k * size : (k + 1) * size] for k in range(len(arrays) // size)]
        valleys = tuple(Valley(*each) for each in own)
        return cls(valleys, arrays[-1] if len(valleys) > 1 else np.zeros(1))

    def unit(self, coordinates: Number, label: Number) -> tuple[Array, Array]:
        """`Valley.unit` of the valley `label`, with the logarithm of its share in the Jacobian."""
        if len(self.valleys) == 1:
            return self.valleys[0].unit(coordinates)
        unit, log_jacobian = lax.switch(label, [each.unit for each in self.valleys], coordinates)
        heights = self.depths + jnp.stack([each.squared_distance(unit) for each in self.valleys])
        # A valley's own Jacobian leaves out its width, which is a constant there.
        widths = jnp.stack([each.width for each in self.valleys])
        return unit, log_jacobian + (jnp.log(widths) + jax.nn.log_softmax(-heights / 2))[label]
