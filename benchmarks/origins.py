"""What a zone that evolves and self-generated waves cost.

python benchmarks/origins.py
"""

import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import jax
import numpy as np
from cases import ENERGY
from timing import Baseline, Targets, best_time, in_turn, print_heading, print_row, with_range
from versions import ROOT, Version

import jaxprop as jp

_WAVES = jp.Model(history=jp.SpinDown(), diffusion=jp.SelfGenerated())
_THREE = {"efficiency": 0.75, "spectral_index": 2.2, "ion_density": 1.0}
_GRADIENT_IN_ALL = """
import jax, jaxprop as jp, numpy as np
jax.config.update("jax_enable_x64", True)
model = jp.Model(history=jp.SpinDown(), diffusion=jp.SelfGenerated())
energy = np.geomspace(10, 1000, 50)
jax.block_until_ready(jax.jit(jax.grad(lambda m: jp.positron_flux(m, energy).sum()))(model))
"""


def total(model: jp.Model) -> jax.Array:
    return (ENERGY**3 * jp.positron_flux(model, ENERGY)).sum()


def timer(function: Callable, argument: object) -> Callable[[], float]:
    return partial(best_time, partial(jax.jit(function), argument))


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    targets = Targets()

    def compare(name: str, own: Callable, other: Callable, what: str, limit: float) -> None:
        new, old = in_turn({0: own, 1: other}, 7).values()
        print_row(name, with_range(1e3 * new), with_range(new / old), what)
        targets.at_most(limit, new / old, f"{name}: the ratio")

    with tempfile.TemporaryDirectory() as folder:
        # First, as a child process inherits this one's peak memory.
        memory = Version(ROOT).run(Path(folder), "-c", _GRADIENT_IN_ALL).memory
        print_heading("Spectrum", "ms", "Ratio", "To")
        for history in (jp.Burst(), jp.SpinDown()):
            static = jp.Model(history=history)
            timers = timer(total, static.replace(diffusion=jp.EvolvingZone())), timer(total, static)
            compare(f"`EvolvingZone`, `{type(history).__name__}`", *timers, "a static zone", 3)
        value = timer(total, _WAVES)
        compare("`SelfGenerated`", value, Baseline(Path(folder)).seconds, "the C baseline", 1)
    in_three = timer(jax.grad(lambda values: total(_WAVES.replace(**values))), _THREE)
    compare("Its gradient in three parameters", in_three, value, "its value", 5)
    compare("Its gradient in all", timer(jax.grad(total), _WAVES), value, "its value", 5)
    print(f"\nA script that takes the last gradient needs {memory:.2f} GB.")
    targets.at_most(2, np.array(memory), "The gradient's memory in GB")
    print("\n".join(["", *(f"Missed: {miss}" for miss in targets.missed)]))


if __name__ == "__main__":
    main()
