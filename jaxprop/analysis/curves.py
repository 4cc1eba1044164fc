"""The fine grids on which the model of each data set is drawn."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from jaxprop.analysis.problem import Problem, Solved, prediction_of
from jaxprop.datasets.dataset import Dataset
from jaxprop.datasets.views import panel_rows, view_of
from jaxprop.runtime.compilation import on_host, transformable
from jaxprop.typing import Curves, Number

_POINTS_PER_DECADE = 12
BROADBAND_RATIO = 1e6  # of the highest to the lowest energy


class CurveGrid:
    """Every data set's grid, cut into batches with the shape of its data, so nothing recompiles.

    The data sets of one panel share a grid that spans them all.

    Attributes:
        x: per data set, the grid in GeV or degrees.
        batches: (row of a data set, a copy of it that predicts some points of its grid).
    """

    def __init__(
        self, datasets: Sequence[Dataset], pulsars: Sequence[str], coarse: bool = False
    ) -> None:
        """A `coarse` grid is quicker to solve many times: it has fewer points, in fewer batches."""
        views = list(map(view_of, datasets))
        self.x = [view.grid() for view in views]
        for rows in panel_rows(views, pulsars):
            if len(rows) > 1:
                low, high = min(self.x[r][0] for r in rows), max(self.x[r][-1] for r in rows)
                if high > BROADBAND_RATIO * low:
                    low /= 10  # so that X-ray points do not cling to the axis
                needed = round(_POINTS_PER_DECADE * np.log10(high / low))
                shared = np.geomspace(low, high, max(needed, *(len(self.x[r]) for r in rows)))
                self.x = [shared if row in rows else x for row, x in enumerate(self.x)]
        self.batches: list[tuple[int, Dataset]] = []
        for row, (view, x) in enumerate(zip(views, self.x, strict=True)):
            size = (drawn := view.for_grid(x)).batch
            if coarse and len(x) > size:
                x = self.x[row] = x[np.linspace(0, len(x) - 1, (len(x) + 1) // 2).astype(int)]
            if coarse and drawn.takes_whole_curve:
                size = len(x)
            pieces = np.pad(x, (0, -len(x) % size), mode="edge").reshape(-1, size)
            self.batches += [(row, drawn.at_points(points)) for points in pieces]

    def joined(self, values: Iterable[Mapping[str, Number]]) -> list[Curves]:
        """Each data set's curves, from the arrays that were found for each of the `batches`."""
        found: list[list[Curves]] = [[] for _ in self.x]
        for (row, _), arrays in zip(self.batches, values, strict=True):
            found[row].append(on_host(arrays))
        return [
            {name: np.concatenate([b[name] for b in own])[: len(x)] for name in own[0]} | {"x": x}
            for own, x in zip(found, self.x, strict=True)
        ]


@transformable("rows")
def _solve_together(problem: Problem, batches: Sequence[Dataset], rows: tuple[int, ...]) -> Solved:
    """In one program, XLA sees that the terms share a solve that gives all energies at once."""
    return problem.solve(list(zip(rows, batches, strict=True)))


class Snapshot:
    """The model and its χ² at one set of values. It takes no derivatives, which saves time.

    Attributes:
        curves: per data set, on the `grid`.
        predictions: per data set, the "total" at its points, its components and the "pull".
        chi2, data_chi2: with the priors; and of each data set.
    """

    def __init__(self, problem: Problem, grid: CurveGrid) -> None:
        count = len(problem.datasets)
        if problem.solver.allows_interpolation:
            solved = problem.solve(grid.batches)
        else:
            rows, batches = zip(*grid.batches, strict=True)
            solved = _solve_together(problem, batches, rows)
        self.curves = grid.joined(
            prediction_of(batch, problem.flux_model, problem.detector(row), terms)
            for (row, batch), terms in zip(grid.batches, solved[count:], strict=True)
        )
        self.predictions: list[Curves] = on_host(problem.predictions(solved))
        self.data_chi2 = []
        for dataset, prediction in zip(problem.datasets, self.predictions, strict=True):
            prediction["pull"] = on_host(dataset.statistic.pulls(prediction["total"]))
            residuals = on_host(dataset.statistic.residuals(prediction["total"]))
            self.data_chi2.append(float(residuals @ residuals))
        self.chi2 = sum(self.data_chi2) + float(np.sum(on_host(problem.prior_residuals()) ** 2))
