"""What lies between a pulsar and a charged-particle detector: backgrounds and the Sun."""

from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprop.model.part import Number, Part, Range, parameter

_PIVOT = 10.0  # GeV
# These leave the pulsars' signal as it is.
BACKGROUND_PARAMETERS = (
    "background_norm",
    "background_index",
    "electron_norm",
    "electron_index",
    "electron_cutoff",
)


class Environment(Part):
    """The nuisance parameters. Backgrounds are local interstellar fluxes, before modulation.

    `table` is None, or ln E and ln Φ of tabulated secondary positrons, which `background_norm`
    then multiplies.
    """

    background_norm: Number = parameter(1.6e-2, within=Range(0, closed=True))
    background_index: Number = parameter(3.4, within=Range(0, 10))
    electron_norm: Number = parameter(0.25, within=Range(0, closed=True))
    electron_index: Number = parameter(3.25, within=Range(0, 10))
    electron_cutoff: Number = parameter(1e9, within=Range(0, unit="GeV"))
    modulation: Number = parameter(0.6, within=Range(0, unit="GV", closed=True))
    energy_scale: Number = parameter(1.0, within=Range(0))
    table: Any = None

    @classmethod
    def of(cls, background: np.ndarray | None) -> Self:
        """With the energies and fluxes of tabulated secondaries, if there are any."""
        if background is None:
            return cls()
        return cls(background_norm=1.0, table=tuple(np.log(background)))

    def parameters(self) -> dict[str, Number]:
        return {name: value for name, value, _ in self.own_parameters()}

    def without_table(self) -> Self:
        """For the solver, which has no use for the table and would recompile for its shape."""
        return self if self.table is None else self.with_own({"table": None})

    def secondaries(self, local: Number) -> Array:
        if self.table is None:
            return self.background_norm * jnp.exp(-self.background_index * jnp.log(local / _PIVOT))
        log_flux = jnp.interp(
            jnp.log(local), self.table[0], self.table[1], left=jnp.nan, right=jnp.nan
        )
        return self.background_norm * jnp.exp(log_flux)

    def primaries(self, local: Array) -> Array:
        slope = self.electron_index * jnp.log(local / _PIVOT)
        return self.electron_norm * jnp.exp(-slope - local / self.electron_cutoff)

    def to_local(self, measured: Number) -> tuple[Array, Array]:
        """The interstellar energy behind a measured one, and the factor on the flux there."""
        true = self.energy_scale * measured
        local = true + self.modulation
        return local, self.energy_scale * (true / local) ** 2

    def to_measured(self, local: Array) -> Array:
        return (local - self.modulation) / self.energy_scale
