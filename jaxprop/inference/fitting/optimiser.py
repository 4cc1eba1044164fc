"""One step of any optax optimiser. It holds no solver, and so compiles quickly."""

from functools import cache
from typing import Any

import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxprop.compiling import HostFunction


@cache
def default_optimizer() -> optax.GradientTransformation:
    # The whitening sets the scale of the first step, and the descent shortens a step that fails.
    return optax.lbfgs(memory_size=4, scale_init_precond=False, linesearch=None)


def initial_state(optimizer: Any, size: int) -> Any:
    return _start(np.zeros(size), optimizer=optimizer)


def optimizer_state(offset: Array, *, optimizer: Any) -> Any:
    return optimizer.init(offset)


def expects_descent(state: Any) -> bool:
    """Whether an optimiser searches along lines or learns the curvature.

    Such a one counts on every step lowering χ². One with momentum must be free to overshoot.
    """
    marks = ("value", "diff_params_memory")
    return any(optax.tree_utils.tree_get_all_with_path(state, mark) for mark in marks)


def propose(
    optimizer: Any,
    state: Any,
    offset: np.ndarray,
    value: float,
    gradient: np.ndarray,
    curvature: np.ndarray,
) -> tuple[np.ndarray, Any]:
    """`optimizer_step` on the host. A move that is not finite becomes none."""
    move, state = _step(state, offset, value, gradient, curvature, optimizer=optimizer)
    return np.nan_to_num(np.asarray(move, float), posinf=0, neginf=0), state


def optimizer_step(
    state: Any, offset: Array, value: Array, gradient: Array, curvature: Array, *, optimizer: Any
) -> tuple[Array, Any]:
    """The move from `offset`, where χ²/2 has this value, gradient and curvature; and the state."""

    def local_model(trial: Array) -> Array:
        """What a line search sees. The descent then checks its choice against the true χ²."""
        move = trial - offset
        return value + jnp.sum(move * (gradient + jnp.sum(curvature * move, axis=1) / 2))

    update = optax.with_extra_args_support(optimizer).update
    return update(gradient, state, offset, value=value, grad=gradient, value_fn=local_model)


_start, _step = HostFunction(optimizer_state, "least"), HostFunction(optimizer_step, "least")
