"""What a charged-particle detector sees besides the pulsars: backgrounds, and the Sun."""

from collections.abc import Iterable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprop.likelihood.detector import DETECTOR_RANGES, Detector
from jaxprop.model.part import Number, Part, Range, optional_parameter, parameter

_PIVOT = 10.0  # GeV
_SHARPNESS = 4  # of a break
_INDEX, _ENERGY = Range(0, 10), Range(0, unit="GeV")
# Each index above a break, and the energy of that break.
BREAKS = {"background_index_above": "background_break", "electron_index_above": "electron_break"}
# The energies that a background has only if asked, and where they start; GeV.
_FIRST_ENERGIES = {"background_break": 40.0, "electron_break": 40.0, "background_cutoff": 1e4}
OPTIONAL_NUISANCES = (*BREAKS, *_FIRST_ENERGIES)
OF_SECONDARIES = tuple(
    f"background_{n}" for n in ("norm", "index", "cutoff", "break", "index_above")
)
OF_PRIMARIES = tuple(name.replace("background", "electron") for name in OF_SECONDARIES)
# A table gives these itself.
OF_A_POWER_LAW = ("background_index", "background_break", "background_index_above")


class Environment(Part):
    """The shared nuisances. Backgrounds are local interstellar fluxes, before modulation.

    `table` is None, or ln E and ln Φ of tabulated secondary positrons, which `background_norm`
    then multiplies.
    """

    background_norm: Number = parameter(1.6e-2, within=Range(0, closed=True))
    background_index: Number = parameter(3.4, within=_INDEX)
    electron_norm: Number = parameter(0.25, within=Range(0, closed=True))
    electron_index: Number = parameter(3.25, within=_INDEX)
    electron_cutoff: Number = parameter(1e9, within=_ENERGY)
    modulation: Number = parameter(0.6, within=DETECTOR_RANGES["modulation"])
    energy_scale: Number = parameter(1.0, within=DETECTOR_RANGES["energy_scale"])
    table: Any = None
    electron_break: Number = optional_parameter(within=_ENERGY)
    electron_index_above: Number = optional_parameter(within=_INDEX)
    background_cutoff: Number = optional_parameter(within=_ENERGY)
    background_break: Number = optional_parameter(within=_ENERGY)
    background_index_above: Number = optional_parameter(within=_INDEX)

    @classmethod
    def of(cls, background: np.ndarray | None) -> Self:
        """With the energies and fluxes of tabulated secondaries, if there are any."""
        if background is None:
            return cls()
        return cls(background_norm=1.0, table=tuple(np.log(background)))

    def parameters(self) -> dict[str, Number]:
        return {name: value for name, value, _ in self.own_parameters()}

    def having(self, names: Iterable[str]) -> Self:
        """With those of the optional parameters that `names` ask for. A new break has no bend."""
        wanted = {*names, *(BREAKS[name] for name in names if name in BREAKS)}
        first = _FIRST_ENERGIES | {name: vars(self)[name.removesuffix("_above")] for name in BREAKS}
        return self.with_own(
            {n: v for n, v in first.items() if n in wanted and vars(self)[n] is None}
        )

    def detector(self) -> Detector:
        """For charged-particle data with no nuisances of their own."""
        return Detector(self.modulation, self.energy_scale)

    def secondaries(self, local: Number) -> Array:
        if self.table is None:
            log_flux = _log_power_law(
                local, self.background_index, self.background_break, self.background_index_above
            )
        else:
            log_flux = jnp.interp(
                jnp.log(local), self.table[0], self.table[1], left=jnp.nan, right=jnp.nan
            )
        if self.background_cutoff is not None:
            log_flux -= local / self.background_cutoff
        return self.background_norm * jnp.exp(log_flux)

    def primaries(self, local: Array) -> Array:
        log_flux = _log_power_law(
            local, self.electron_index, self.electron_break, self.electron_index_above
        )
        return self.electron_norm * jnp.exp(log_flux - local / self.electron_cutoff)


def _log_power_law(energy: Number, index: Number, e_break: Number, index_above: Number) -> Array:
    """0 at the pivot. With an `index_above`, it bends smoothly to that at `e_break`."""
    straight = -index * jnp.log(energy / _PIVOT)
    if index_above is None:
        return straight

    def bend(energy: Number) -> Array:
        return jax.nn.softplus(_SHARPNESS * jnp.log(energy / e_break)) / _SHARPNESS

    return straight + (index - index_above) * (bend(energy) - bend(_PIVOT))
