"""What the solver on an energy grid costs, against the C baseline.

python benchmarks/energy_grid.py
"""

import tempfile
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np
from timing import (
    Baseline,
    Targets,
    best_time,
    in_turn,
    print_heading,
    print_row,
    rounded,
    with_range,
)
from versions import ROOT, Version

import jaxprop as jp

_ENERGY = np.geomspace(10, 2000, 50)
_SPIN_DOWN = jp.Model(history=jp.SpinDown(), r_star=60.0)
_MODELS = {
    "A burst with `DiscreteCompton`": jp.Model(losses=jp.DiscreteCompton(), r_star=64.4),
    "Spin-down with `b_inner`": _SPIN_DOWN.replace(b_inner=1.0),
    "Spin-down with both": _SPIN_DOWN.replace(b_inner=1.0, losses=jp.DiscreteCompton()),
}
_GRADIENT_IN_ALL = """
import jax, jaxprop as jp, numpy as np
jax.config.update("jax_enable_x64", True)
model = jp.Model(history=jp.SpinDown(), losses=jp.DiscreteCompton(), b_inner=1.0)
energy = np.geomspace(10, 2000, 50)
jax.block_until_ready(jax.jit(jax.grad(lambda m: jp.positron_flux(m, energy).sum()))(model))
"""


def timer(model: jp.Model, transform: Callable) -> Callable[[], float]:
    def total(values: dict) -> jax.Array:
        return (_ENERGY**3 * jp.positron_flux(model.replace(**values), _ENERGY)).sum()

    point = {name: model.parameters()[name] for name in ("r_star", "efficiency", "spectral_index")}
    function = jax.jit(transform(total))
    return lambda: best_time(lambda: function(point))


def spectra(baseline: Baseline, targets: Targets) -> None:
    print_heading("Model", "ms", "Fraction of C's time", "With its gradient, in values")
    for name, model in _MODELS.items():
        timers = baseline.seconds, timer(model, lambda f: f), timer(model, jax.value_and_grad)
        in_c, value, gradient = in_turn(dict(enumerate(timers)), 7).values()
        milliseconds = rounded(1e3 * np.median(value))
        print_row(name, milliseconds, with_range(value / in_c), with_range(gradient / value))
        targets.at_most(0.5, value / in_c, f"{name}: the fraction of C's time")
        targets.at_most(4, gradient / value, f"{name}: the gradient's cost")


def commands(targets: Targets) -> None:
    def run(*arguments: str) -> tuple[float, float]:
        with tempfile.TemporaryDirectory() as folder:
            result = Version(ROOT).run(Path(folder), *arguments)
        return result.seconds, result.memory

    print_heading("From an empty cache", "Seconds", "Peak memory, GB")
    for name, arguments in {
        "`jaxprop fit --set losses=DiscreteCompton`": (
            *("-m", "jaxprop", "fit"),
            "--set=losses=DiscreteCompton",
        ),
        "The gradient in every parameter, with both": ("-c", _GRADIENT_IN_ALL),
    }.items():
        seconds, memory = np.transpose([run(*arguments) for _ in range(3)])
        print_row(name, with_range(seconds), rounded(max(memory)))
        targets.at_most(60, seconds, f"{name}: the time in s")
        targets.at_most(2, max(memory), f"{name}: the memory in GB")


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    targets = Targets()
    # First, as a child process inherits this one's peak memory.
    commands(targets)
    with tempfile.TemporaryDirectory() as folder:
        spectra(Baseline(Path(folder)), targets)
    print("\n".join(["", *(f"Missed: {miss}" for miss in targets.missed)]))


if __name__ == "__main__":
    main()
