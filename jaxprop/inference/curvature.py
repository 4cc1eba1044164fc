"""The errors that follow from the curvature of χ² at a minimum."""

import numpy as np

from jaxprop.analysis.likelihood import Evaluation
from jaxprop.analysis.space import ParameterSpace
from jaxprop.inference.minimiser import tolerance


class Curvature:
    """The Gauss–Newton curvature of χ² at one point, and the errors that follow from it."""

    def __init__(self, space: ParameterSpace, at: Evaluation) -> None:
        self._range = space.derivative(at.point)
        columns = at.jacobian * self._range
        sizes = np.linalg.norm(columns, axis=0)
        # A parameter that barely moves χ² across its whole range has no effect.
        self._effective = sizes > 1e-4
        self._scale = self._range[self._effective] / sizes[self._effective]
        _, singular, vectors = np.linalg.svd(
            columns[:, self._effective] / sizes[self._effective], full_matrices=False
        )
        kept = singular > singular.max(initial=0) * tolerance() / 100
        self._axes, self._flat = vectors[kept] / singular[kept, None], vectors[~kept]

    def _projected(self, gradients: np.ndarray) -> np.ndarray:
        """Each row along the principal axes, in standard errors; NaN if it is not determined."""
        scaled = gradients[:, self._effective] * self._scale
        projected = scaled @ self._axes.T
        along_flat = np.linalg.norm(scaled @ self._flat.T, axis=1)
        unseen = np.linalg.norm((gradients * self._range)[:, ~self._effective], axis=1)
        undetermined = along_flat > 1e-2 * np.linalg.norm(scaled, axis=1)
        undetermined |= unseen > 0.1 * np.linalg.norm(projected, axis=1)
        # The further column keeps a NaN where there is no axis at all.
        return np.pad(projected, ((0, 0), (0, 1))) * np.where(undetermined, np.nan, 1.0)[:, None]

    def covariance(self) -> np.ndarray:
        """Of the free parameters; NaN for those that the data do not determine."""
        projected = self._projected(np.eye(len(self._range)))
        return projected @ projected.T

    def errors(self, gradients: np.ndarray) -> np.ndarray:
        """The standard error of each function whose gradient is a row, shape (functions, free).

        A combination of degenerate parameters has one too, if the data determine it.
        """
        return np.linalg.norm(self._projected(gradients), axis=1)
