"""What a catalogue's Gaussian and the diffuse light cost, as multiples of a halo's brightness.

python benchmarks/gamma_rays.py
"""

import sys
from functools import partial

import cases
import jax
import numpy as np
from timing import Targets, best_time, hardware, in_turn, print_heading, print_row, with_range

import jaxprop as jp

_ROUNDS, _LIMIT = 7, 2
_ENERGY, _ANGLES = np.geomspace(1e3, 1e5, 10), np.linspace(0.5, 10, 20)
_WORK = {
    "A halo at 10 energies × 20 angles": lambda m: jp.surface_brightness(m, _ENERGY, _ANGLES),
    "`gaussian_fit`, 1–25 TeV": lambda m: jp.gaussian_fit(m, (1e3, 2.5e4), 3e3, 0.3, 2.0),
    "`diffuse_intensity` at 10 energies": lambda m: jp.diffuse_intensity(
        m, _ENERGY, (15, 125), (-5, 5)
    ),
}


def main() -> int:
    jax.config.update("jax_enable_x64", True)
    model, targets = cases.MODEL.replace(history=jp.SpinDown()), Targets()
    timers = {name: partial(best_time, partial(work, model)) for name, work in _WORK.items()}
    times = in_turn(timers, _ROUNDS)
    of_halo = next(iter(times.values()))
    print(hardware())
    print_heading("Compiled call", "ms", "Over the halo's")
    for name, seconds in times.items():
        print_row(name, with_range(1e3 * seconds), with_range(seconds / of_halo))
        targets.at_most(_LIMIT, seconds / of_halo, f"{name}: the ratio")
    print("\n".join(["", *(f"Missed: {miss}" for miss in targets.missed)]))
    return bool(targets.missed)


if __name__ == "__main__":
    sys.exit(main())
