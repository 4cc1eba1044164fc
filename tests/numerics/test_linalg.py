import re

import jax
import jax.numpy as jnp
import numpy as np

from jaxprop.numerics.linalg import eigen

MATRICES = np.random.default_rng(0).normal(size=(3, 2, 5, 5))


def rebuilt(decompose, matrices):
    """A function of the matrices that does not depend on the eigenvectors' signs."""
    values, vectors = decompose(matrices + matrices.mT)
    return jnp.sum(jnp.sin(values[..., None, :]) * vectors**2 * jnp.arange(5)[:, None])


def test_eigen_and_its_gradient_are_the_librarys():
    ours, theirs = (
        jax.value_and_grad(rebuilt, 1)(decompose, jnp.asarray(MATRICES))
        for decompose in (eigen, jnp.linalg.eigh)
    )
    np.testing.assert_allclose(ours[0], theirs[0], rtol=1e-12)
    np.testing.assert_allclose(ours[1], theirs[1], atol=1e-11)


def test_lapack_gets_no_batch_which_could_hang():
    def operands(decompose):
        gradient = jax.jit(jax.vmap(jax.grad(lambda matrices: rebuilt(decompose, matrices))))
        calls = [
            line for line in gradient.lower(MATRICES).as_text().splitlines() if "@lapack" in line
        ]
        return {re.search(r": \(tensor<(\S+?)xf64>", line)[1] for line in calls}

    assert operands(jnp.linalg.eigh) == {"3x2x5x5"}
    assert operands(eigen) == {"5x5"}
