"""How finely a moving pulsar is solved, from the settings of `Characteristics`."""

from typing import NamedTuple, Self


class Resolution(NamedTuple):
    modes: int  # an even number
    inner_cells: int  # out to the observer
    outer_cells: int
    degree: int
    steps: int
    refinement: int
    algorithm: str
    tolerance: float  # the flux error that these settings aim at

    @classmethod
    def of(
        cls, modes: int | None, cells: int, degree: int, steps: int, refinement: int, algorithm: str
    ) -> Self:
        """The settings for the hardest energies at Earth."""
        return cls(
            modes=8 + 2 * min(cells, 28) if modes is None else modes,
            inner_cells=3 + cells // 2,
            outer_cells=2 + cells // 4,
            degree=degree,
            steps=steps + 22,
            refinement=refinement,
            algorithm=algorithm,
            tolerance=3e-3 * (4 / cells) ** 3,
        )

    def coarse(self) -> Self:
        """Enough for the energies that diffuse faster than the pulsar moves."""
        return self._replace(
            modes=max(4, 2 * (self.modes // 4)),
            inner_cells=self.inner_cells - 2,
            steps=self.steps - 22,
        )

    def everywhere(self) -> Self:
        """For the density at any place, and not only at Earth."""
        return self._replace(
            modes=self.modes + 12,
            inner_cells=2 * self.inner_cells + 1,
            outer_cells=self.outer_cells + 1,
        )

    @property
    def sharpest(self) -> float:
        """The largest sharpness, v r / 2D, that modes, cells and steps can all follow."""
        return min(self.modes**2 / 2, 4 * self.inner_cells**2, self.steps**2 / 50)

    @property
    def size(self) -> int:
        """The values of one energy that all steps update."""
        cells = self.inner_cells + self.outer_cells + 1
        return self.modes * cells * (self.degree + 1) * self.steps
