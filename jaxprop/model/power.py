"""What a preset knows of its pulsar's power: the paper's energy, and the measured Ė."""

import math
from typing import NamedTuple

import numpy as np

from jaxprop.model.injection import History
from jaxprop.parameters.declaration import is_traced
from jaxprop.typing import Number


class Power(NamedTuple):
    """In log10 of erg and of erg/s. Both are 0 once a user has given an energy or a power."""

    log10_energy: Number
    log10_edot: Number

    @property
    def is_known(self) -> bool:
        """Whether it is a preset's, and that is not hidden by a trace."""
        return not is_traced(self) and bool(np.all(np.asarray(self.log10_edot) > 0))

    @property
    def may_be_known(self) -> bool:
        return is_traced(self) or bool(np.any(np.asarray(self.log10_edot) > 0))

    def held_by(self, history: History) -> dict[str, Number]:
        """A burst has no power today. Any other history holds that, since it is measured."""
        held = "log10_edot" if history.is_continuous else "log10_energy"
        return dict.fromkeys(self._fields) | {held: getattr(self, held)}


NO_POWER = Power(0.0, 0.0)
# The energies are those of Fang et al. (2018), and the powers those of the ATNF catalogue.
GEMINGA_POWER = Power(math.log10(1.23e49), math.log10(3.25e34))
MONOGEM_POWER = Power(math.log10(1.58e48), math.log10(3.8e34))
