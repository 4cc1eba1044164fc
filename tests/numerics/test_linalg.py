import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxprop.numerics.linalg import eigen, jacobi_eigen, take_along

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


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float32, 1e-5), (np.float64, 1e-13)])
@pytest.mark.parametrize("size", [1, 2, 7, 10, 11])
def test_jacobis_method_gives_lapacks_eigenvalues(size, dtype, tolerance):
    rng = np.random.default_rng(size)
    matrices = rng.normal(size=(200, size, size))
    grading = np.geomspace(1, 1e-3, size)
    matrices[:50] *= np.outer(grading, grading)
    matrices[50], matrices[51] = np.eye(size), np.ones((size, size))  # with equal eigenvalues
    matrices = (matrices + matrices.mT).astype(dtype)
    values, vectors = map(np.asarray, jax.jit(jacobi_eigen)(matrices))
    scale = np.abs(values).max(axis=1)[:, None]
    for error in (
        (np.sort(values) - np.linalg.eigvalsh(matrices.astype(float))) / scale,
        (matrices @ vectors - vectors * values[:, None]) / scale[..., None],
        vectors.mT @ vectors - np.eye(size),
    ):
        assert np.abs(error).max() < tolerance


def test_lapack_gets_no_batch_which_could_hang():
    def operands(decompose):
        gradient = jax.jit(jax.vmap(jax.grad(lambda matrices: rebuilt(decompose, matrices))))
        program = gradient.trace(MATRICES).lower(lowering_platforms=("cpu",)).as_text()
        calls = [line for line in program.splitlines() if "@lapack" in line]
        return {re.search(r": \(tensor<(\S+?)xf64>", line)[1] for line in calls}

    assert operands(jnp.linalg.eigh) == {"3x2x5x5"}
    assert operands(eigen) == {"5x5"}


@pytest.mark.parametrize("axis", [0, 1])
def test_a_gpus_gather_has_the_gradient_of_jaxs(gpu_algorithms, axis):
    rng = np.random.default_rng(0)
    values, shape = rng.normal(size=(4, 4, 3)), (7, 4, 3) if axis == 0 else (1, 7, 3)
    index = rng.integers(4, size=shape)

    def gradient(take):
        return jax.grad(lambda values: (take(values, index, axis) ** 3).sum())(values)

    expected = gradient(jax.numpy.take_along_axis)
    gpu_algorithms()
    np.testing.assert_allclose(gradient(take_along), expected, rtol=1e-12)
