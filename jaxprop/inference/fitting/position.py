"""Where a descent stands, and what χ² looks like around there.

A descent moves angles whose sines span each parameter's bounds, so that a minimum on a bound is
an ordinary one.
"""

import numpy as np

from jaxprop.likelihood.likelihood import Likelihood

# Curvatures, per radian², that are added to the Gauss–Newton one.
_DAMPINGS = np.geomspace(0.3, 1e14, 200)
_FLOOR_DAMPING = 300.0


def angles_of(unit: np.ndarray) -> np.ndarray:
    return np.arcsin(2 * unit - 1)


class Position:
    """χ²/2 and its Gauss–Newton model at one set of angles. Parameters in `held` do not move.

    Attributes:
        gradient, curvature: by the angles.
        floor: the χ² that a short step would reach. In a narrow valley, that is the floor below.
        gain: the χ² that a further Gauss–Newton step would gain, inside the bounds.
        blocked: −1 or +1 for each parameter that this step would take to a bound, else 0.
    """

    def __init__(self, likelihood: Likelihood, angle: np.ndarray, held: np.ndarray) -> None:
        space = likelihood.space
        self.angle, self.held, self.unit = angle, held, (1 + np.sin(angle)) / 2
        point = np.clip(space.point(self.unit), space.low, space.high)
        self.evaluation = likelihood.evaluate(point)
        self.chi2 = self.evaluation.chi2

        residuals = np.nan_to_num(self.evaluation.residuals, posinf=0, neginf=0)
        jacobian = np.nan_to_num(self.evaluation.jacobian, posinf=0, neginf=0)
        by_unit = np.where(held, 0.0, jacobian * space.slope(point))
        slope = by_unit.T @ residuals
        by_angle = by_unit * np.cos(angle) / 2
        # The sine's own curvature, which is all there is on a bound.
        bending = np.abs(slope * np.sin(angle) / 2)
        self.gradient = by_angle.T @ residuals
        self.curvature = by_angle.T @ by_angle + np.diag(bending)

        scales, self._axes = np.linalg.eigh(self.curvature)
        self._scales, self._pulls = np.maximum(scales, 0), self._axes.T @ self.gradient
        self.floor = self.chi2 - np.sum(self._pulls**2 / (self._scales + _FLOOR_DAMPING))

        # The identity keeps a direction that the data ignore from promising a gain.
        stiffness = by_unit.T @ by_unit + np.eye(len(angle))
        self.step, self.blocked = _step_in_cube(self.unit, slope, stiffness)
        gain = -self.step @ (2 * slope + stiffness @ self.step)
        self.gain = float(gain) if np.isfinite(self.chi2) else np.inf

    def predicted_chi2(self, turn: np.ndarray) -> float:
        """χ² after a change of the angles, by the Gauss–Newton model."""
        return float(self.chi2 + turn @ (2 * self.gradient + self.curvature @ turn))

    def whitening(self, reach: float) -> np.ndarray:
        """The matrix from coordinates of unit curvature to angles.

        The curvature is damped until its Gauss–Newton step is within `reach` radians.
        """
        lengths = np.linalg.norm(self._pulls / (self._scales + _DAMPINGS[:, None]), axis=1)
        damping = np.min(_DAMPINGS[lengths <= reach], initial=_DAMPINGS[-1])
        inverse_root = (self._axes / np.sqrt(self._scales + damping)) @ self._axes.T
        return np.where(self.held[:, None], 0.0, inverse_root)


def _step_in_cube(
    unit: np.ndarray, slope: np.ndarray, stiffness: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The lowest point of a quadratic inside the unit cube, by the active-set method.

    It gives the step from `unit`, and the side of the cube that each coordinate ends on, or 0.
    """
    step, side = np.zeros(len(unit)), np.zeros(len(unit), int)
    for _ in range(4 * len(unit)):
        loose = side == 0
        pull = -(slope + stiffness @ step)
        move = np.zeros(len(unit))
        move[loose] = np.linalg.lstsq(stiffness[np.ix_(loose, loose)], pull[loose])[0]
        room = np.where(move > 0, 1 - (unit + step), unit + step)
        leaves = np.abs(move) > np.maximum(room, 0)
        if leaves.any():
            shares = np.where(leaves, room / np.where(leaves, np.abs(move), 1.0), np.inf)
            first = np.argmin(shares)
            step += shares[first] * move
            side[first] = np.sign(move[first])
            continue
        step += move
        inward_pull = side * (slope + stiffness @ step)
        if inward_pull.max() <= 0:
            break
        side[np.argmax(inward_pull)] = 0
    return step, side
