"""Compiles for a described NVIDIA T4, and reports memory and device operations. It times nothing.

    pip install "jax[cuda12]" && python benchmarks/gpu.py

No GPU is needed. An operation is a kernel or a copy on the device; one in a loop counts once for
every turn, and a loop with no fixed length is taken to turn `_SEARCH_TURNS` times.
"""

import math
import re
import sys
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from cases import ENERGY, MODEL, flux_at, population, random_models
from jax.experimental import topologies
from jax.sharding import SingleDeviceSharding
from timing import Targets

import jaxprop as jp
from jaxprop.analysis.likelihood import compare, solve
from jaxprop.inference.minimiser import default_optimizer, optimizer_step

# A T4's nominal figures, and CUDA's limits for compute capability 7.5.
T4 = """
gpu_device_info {
  cuda_compute_capability { major: 7 minor: 5 }
  core_count: 40  fpus_per_core: 64  clock_rate_ghz: 1.59
  threads_per_warp: 32  threads_per_block_limit: 1024  threads_per_core_limit: 1024
  block_dim_limit_x: 2147483647  block_dim_limit_y: 65535  block_dim_limit_z: 65535
  registers_per_core_limit: 65536  registers_per_block_limit: 65536
  shared_memory_per_block: 49152  shared_memory_per_block_optin: 65536
  shared_memory_per_core: 65536  l2_cache_size: 4194304
  device_memory_size: 15835660288  memory_bandwidth: 320000000000
}
platform_name: "CUDA"
dnn_version_info { major: 9 minor: 8 }
device_description_str: "Tesla T4"
"""
_MOST_MEMORY = 8 * 2**30  # of the 11 GiB that JAX takes of a T4
_SEARCH_TURNS = 4  # of Newton's method for a cooling track
_LOOP_PARTS = ("body", "condition")
_NO_WORK = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast"}
_INSTRUCTION = re.compile(r"^\s+(?:ROOT )?%\S+ = .*? ([a-z][a-z-]*)\(")


class Program(NamedTuple):
    name: str
    function: Callable[..., Any]
    arguments: tuple[Any, ...]
    most_operations: float = math.inf


def operations(text: str) -> int:
    """The device operations in one run of a compiled HLO module."""
    computations = dict(re.findall(r"^(ENTRY|%\S+) [^\n]*\{\n(.*?)^\}", text, re.M | re.S))

    def in_computation(name: str) -> int:
        return sum(map(in_line, computations[name].splitlines()))

    def in_line(line: str) -> int:
        match = _INSTRUCTION.match(line)
        if match is None or match[1] in _NO_WORK:
            return 0
        if match[1] == "while":
            body, condition = (re.search(rf"{key}=(%[\w.-]+)", line)[1] for key in _LOOP_PARTS)
            known = re.search(r'"known_trip_count":\{"n":"(\d+)"', line)
            if known:
                return int(known[1]) * in_computation(body)
            return _SEARCH_TURNS * (in_computation(body) + in_computation(condition))
        if match[1] in ("call", "conditional"):
            called = re.findall(r"%[\w.-]+", line)
            return max(in_computation(name) for name in called if name in computations)
        return 1

    return in_computation("ENTRY")


def compiled_for_t4(program: Program) -> jax.stages.Compiled:
    topology = topologies.get_topology_desc("t4", "cuda", target_config=T4, topology="1x1x1")
    device = SingleDeviceSharding(topology.devices[0])

    def described(leaf: Any) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(np.shape(leaf), jax.dtypes.result_type(leaf), sharding=device)

    return jax.jit(program.function).lower(*jax.tree.map(described, program.arguments)).compile()


def memory(compiled: jax.stages.Compiled) -> int:
    sizes = compiled.memory_analysis()
    return sizes.argument_size_in_bytes + sizes.temp_size_in_bytes + sizes.output_size_in_bytes


def fit_step() -> Program:
    """All that the default fit asks of a device in one step: χ², its derivatives, and the move."""
    likelihood, optimizer = jp.Analysis().likelihood, default_optimizer()
    free, names = likelihood.free, likelihood.free[:3]

    def step(problem: Any, point: jax.Array, state: Any) -> Any:
        (term,), expensive = problem.datasets[0].terms, problem.flux_model.expensive_part()
        solved = solve(term, expensive, problem.detector(0), point[:3], names=names)
        residuals, jacobian, _ = compare(problem, point, [[solved]], free=free)
        value, gradient = residuals @ residuals / 2, residuals @ jacobian
        curvature = jacobian.T @ jacobian
        return optimizer_step(state, point, value, gradient, curvature, optimizer=optimizer)

    arguments = likelihood.problem, likelihood.start, optimizer.init(likelihood.start)
    return Program("A step of the default fit", step, arguments)


def programs() -> Iterator[Program]:
    def spectrum(source: Any) -> jax.Array:
        return jp.positron_flux(source, ENERGY)

    def summed_grid(models: dict[str, jax.Array]) -> jax.Array:
        return jax.vmap(flux_at)(models).sum()

    def summed_population(pulsars: jp.Population, b_field: float) -> jax.Array:
        return spectrum(pulsars.replace(b_field=b_field)).sum()

    analysis, models, pulsars = jp.Analysis(), random_models(100_000), population(10_000)
    yield Program("One spectrum", spectrum, (MODEL,))
    both = jax.value_and_grad(analysis.log_likelihood)
    yield Program("The default likelihood with its gradient", both, (analysis.start,))
    yield fit_step()
    yield Program("`vmap` over 10⁵ models", jax.vmap(flux_at), (models,))
    yield Program("The gradient of their sum", jax.grad(summed_grid), (models,))
    yield Program("A population of 10⁴ pulsars", spectrum, (pulsars,))
    yield Program("Its gradient", jax.grad(summed_population, argnums=1), (pulsars, 3.0))
    parts = [jp.ComputedSecondaries(), jp.Disc()]
    galaxy = jp.Analysis(jp.Model(galaxy=jp.Slab()), components=parts)
    name = "The likelihood with computed secondaries and the disc, and its gradient"
    yield Program(name, jax.value_and_grad(galaxy.log_likelihood), (galaxy.start,), 3000)
    yield from large_batches()


def large_batches() -> Iterator[Program]:
    """Each observable of 10⁴ models, and the gradient of its sum in all that they differ in."""
    shining = MODEL.replace(history=jp.SpinDown())
    photons, angles = np.geomspace(1e3, 1e5, 10), np.linspace(0.5, 10, 20)
    halo = partial(jp.surface_brightness, photon_energy=photons, angle=angles)
    density = partial(jp.density, energy=ENERGY, radius=np.linspace(5, 500, 100))
    spectrum, moving = partial(jp.positron_flux, energy=ENERGY), jp.Moving(205.0)
    on_grid = shining.replace(b_inner=1.0, losses=jp.DiscreteCompton())
    values = random_models(10_000) | {"b_field": np.linspace(2, 5, 10_000)}
    most_operations = {  # without and with the gradient
        "such halos of moving pulsars": (7.8e6, 2.7e8),
        "spectra of moving pulsars": (4.6e5, 1.5e7),
    }
    for name, observable, model in (
        ("halos at 10 energies × 20 angles", halo, shining),
        ("such halos of moving pulsars", halo, shining.replace(motion=moving)),
        ("densities at 50 energies × 100 radii", density, shining),
        ("spectra of moving pulsars", spectrum, MODEL.replace(motion=moving)),
        ("spectra on the energy grid", spectrum, on_grid),
    ):
        both = _with_gradient(f"`vmap` over 10⁴ {name}", observable, model, values)
        for program, most in zip(both, most_operations.get(name, [math.inf] * 2), strict=True):
            yield program._replace(most_operations=most)


def _with_gradient(
    name: str, observable: Callable[..., jax.Array], model: jp.Model, values: dict[str, np.ndarray]
) -> Iterator[Program]:
    batch = jax.vmap(lambda row: observable(model.replace(**row)))
    yield Program(name, batch, (values,))
    yield Program(f"The gradient of the {name}", jax.grad(lambda x: batch(x).sum()), (values,))


def main() -> int:
    jax.config.update("jax_platforms", "cpu")
    print(f"JAX {jax.__version__}, float32\n")
    print("| Compiled for a T4 | Device operations | Memory, MiB |\n|---|---|---|")
    targets = Targets()
    for program in programs():
        compiled = compiled_for_t4(program)
        count, size = operations(compiled.as_text()), memory(compiled)
        print(f"| {program.name} | {count:,} | {size / 2**20:.4g} |", flush=True)
        targets.at_most(program.most_operations, count, f"{program.name}: the count")
        targets.at_most(_MOST_MEMORY / 2**30, size / 2**30, f"{program.name}: the memory in GiB")
    for miss in targets.missed:
        print(f"Missed: {miss}")
    return 1 if targets.missed else 0


if __name__ == "__main__":
    sys.exit(main())
