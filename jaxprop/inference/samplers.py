"""Chooses a sampler for a fit, and finds or reads back what its chains depend on."""

import jax
import numpy as np

from jaxprop.analysis.emulator import MAX_FREE, Emulator, can_emulate
from jaxprop.analysis.likelihood import Likelihood
from jaxprop.diagnostics import warn
from jaxprop.errors import InputError, require_name
from jaxprop.inference.chains import Sampler
from jaxprop.inference.checkpoints import ChainStore
from jaxprop.inference.delayed import DelayedAcceptance, exact_chi2
from jaxprop.inference.nuts import EmulatedPotential, Nuts, Potential
from jaxprop.inference.result import FitResult
from jaxprop.inference.tempering import Tempering, Training
from jaxprop.inference.valleys import Mixture
from jaxprop.runtime.console import progress_bar

SAMPLERS = ("nuts", "tempering")
# Errors of an emulator's χ². With more, the chains would often stand still.
_USEFUL_TO_TEMPERING, _USEFUL_TO_NUTS = 4.0, 1.0


def require_sampler(name: str | None, likelihood: Likelihood) -> None:
    """Raise unless this sampler, or the default one, can take the likelihood."""
    if not likelihood.free:
        raise InputError("there is no free parameter to sample")
    if name is not None:
        require_name("sampler", name, SAMPLERS)
    if name == "tempering" and not can_emulate(likelihood):
        raise InputError(
            f"tempering needs an emulator, which takes up to {MAX_FREE} free parameters and some "
            "hundreds of data points; use the sampler nuts"
        )


def set_up(
    name: str | None, result: FitResult, store: ChainStore, seed: int, warmup: int, shown: bool
) -> Sampler:
    """Stored draws go on with the valleys and the emulator that began them, and with no others."""
    likelihood = result.analysis.likelihood
    if (arrays := store.read("valley")) is not None:
        return Nuts(Potential(likelihood, Mixture.from_arrays(arrays)), warmup)
    if not can_emulate(likelihood):
        return _plain_nuts(likelihood, _valleys(result, store), store, warmup)
    exact = exact_chi2(likelihood)

    if (arrays := store.read("emulated-valley")) is not None:
        end = 1 + int(arrays[0])
        potential = EmulatedPotential(likelihood, Mixture.from_arrays(arrays[1:end]))
        potential.emulator = Emulator.from_arrays(arrays[end:])
        return DelayedAcceptance(Nuts(potential, warmup), exact)

    # Limits alone leave a plateau that ends in a wall, at which NUTS diverges.
    suits_nuts = likelihood.is_small and not likelihood.problem.has_only_limits
    if name == "tempering" or (name is None and not suits_nuts):
        tempering = Tempering(likelihood)
        if (arrays := store.read("tempering")) is None:
            store.forget()
            with progress_bar("Training an emulator", "solves", shown) as progress:
                arrays = tempering.train(result.minimum_points(), seed, progress).arrays()
        tempering.training = training = Training.from_arrays(arrays)
        if name or training.error < _USEFUL_TO_TEMPERING:
            store.write("tempering", arrays)
            return DelayedAcceptance(tempering, exact)
        warn(
            f"An emulator misses chi2 by {training.error:.2g}, so the slower NUTS is used. "
            "Narrower bounds may mend that, such as an r_star below every pulsar's distance."
        )

    potential = EmulatedPotential(likelihood, _valleys(result, store))
    if not potential.train(seed) < _USEFUL_TO_NUTS:
        return _plain_nuts(likelihood, potential.mixture, store, warmup)
    arrays, learnt = potential.mixture.arrays(), jax.tree.leaves(potential.emulator)
    store.write("emulated-valley", [np.asarray(len(arrays)), *arrays, *learnt])
    return DelayedAcceptance(Nuts(potential, warmup), exact)


def _valleys(result: FitResult, store: ChainStore) -> Mixture:
    store.forget()
    return Mixture.of(result.analysis.likelihood, result.minimum_points())


def _plain_nuts(likelihood: Likelihood, mixture: Mixture, store: ChainStore, warmup: int) -> Nuts:
    store.write("valley", mixture.arrays())
    return Nuts(Potential(likelihood, mixture), warmup)
