"""A model's derivatives, found in three ways."""

import jax
import jax.numpy as jnp
from effort import in_float32


def logarithmic_slopes(total, model):
    """Each parameter's name, and d total / d ln p: by differences, grad, and a float32 batch."""
    gradient = jax.grad(total)(model).parameters()
    with in_float32():
        batch = jax.tree.map(lambda leaf: jnp.full(2, leaf), model)
        single = jax.tree.map(lambda leaf: float(leaf[1]), jax.vmap(jax.grad(total))(batch))
    for name, value in model.parameters().items():
        above, below = (total(model.with_values({name: value * (1 + h)})) for h in (1e-6, -1e-6))
        slope = float(above - below) / 2e-6
        yield name, slope, value * gradient[name], value * single.parameters()[name]
