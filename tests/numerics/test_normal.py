"""The sparse normal distribution and the joint design, against dense algebra."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, sparse

from staqr.numerics.cholesky import Layout
from staqr.numerics.normal import Normal
from staqr.posterior.system import System
from staqr.propagation.joint import JointModel
from tests.support import lattice, model_of, needs_cholmod, toy

WAVES = " + ".join(f"sin({k} * x)" for k in range(1, 31))


def assert_is_dense_algebra(size, border, barred, seed, **options):
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(size, size)) * (rng.random((size, size)) < 2 / size)
    matrix, dense = root @ root.T + np.eye(size), rng.random(size) < border
    assert_normal_is_dense_algebra(matrix, dense, barred, rng, **options)


def assert_normal_is_dense_algebra(matrix, dense, barred, rng, **options):
    size, layout = len(matrix), Layout.analyse(sparse.csr_array(matrix), dense, **options)
    matrix = matrix[np.ix_(*[np.argsort(layout.rank)] * 2)]
    rows, columns = np.nonzero(np.tril(matrix))
    places, values = layout.locate(rows, columns), np.zeros(layout.entries + 1)
    values[places] = matrix[rows, columns]
    constraints = rng.normal(size=(barred, size))
    normal = Normal(layout, values, constraints)

    free = linalg.null_space(constraints) if barred else np.eye(size)
    covariance = free @ np.linalg.solve(free.T @ matrix @ free, free.T)
    close = {"atol": 1e-9}
    np.testing.assert_allclose(normal.covariance()[places], covariance[rows, columns], **close)
    np.testing.assert_allclose(normal.solve(np.eye(size)), covariance, **close)
    coloured, scattered = normal.colour(np.eye(size)), normal.scatter(np.eye(size))
    np.testing.assert_allclose(coloured @ coloured.T, covariance, **close)
    np.testing.assert_allclose(scattered @ scattered.T, matrix, **close)
    np.testing.assert_allclose(
        normal.colour(normal.whiten(coloured.copy(), rng)), coloured, **close
    )
    logs = [np.linalg.slogdet(m)[1] for m in (free.T @ matrix @ free, constraints @ constraints.T)]
    assert normal.log_root == pytest.approx(sum(logs) / 2)
    np.testing.assert_allclose(normal.solve(matrix[0]), covariance @ matrix[0], **close)
    assert normal.pivots().sum() == pytest.approx(np.linalg.slogdet(matrix)[1] / 2)
    return normal


@pytest.mark.slow
@given(st.integers(3, 120), st.sampled_from([0.0, 0.2, 1.0]), st.integers(0, 2), st.integers(0, 99))
def test_the_selected_inverse_and_the_roots_agree_with_dense_algebra(size, border, barred, seed):
    assert_is_dense_algebra(size, border, barred, seed)


@needs_cholmod
@pytest.mark.parametrize(("border", "barred"), [(0.0, 0), (0.0, 2), (0.1, 1)])
def test_they_do_so_under_cholmod(border, barred):
    assert_is_dense_algebra(300, border, barred, 1, back_end="cholmod")


@pytest.mark.parametrize(
    "right",
    [
        "x + g",
        "C(region):x + C(region):z",
        "x + s(z) + mrf(region) + re(1 + x | g)",
        "te(x, z)",
        "s(z) + ridge(C(region) * g + x) + re(1 | region)",
        f"s(z) + ridge({WAVES})",
    ],
)
def test_the_passes_over_the_rows_are_the_matrix_products(right):
    rng, data = np.random.default_rng(0), toy(600)
    model = model_of(f"y ~ {right}", maps={"region": lattice(4)}, data=data)
    system = System.of(model)
    design, size = JointModel.of(model, system).design, system.size
    matrix = system.in_block_order(
        np.hstack([d.dot(np.eye(d.size)) for d in model.rows.designs]).T
    ).T
    coefficients, weights = rng.normal(size=size), rng.random(len(data))
    assert (design.dummies is not None) == ("C(region)" in right)
    np.testing.assert_allclose(design.product(coefficients), matrix @ coefficients)
    np.testing.assert_allclose(design.totals(weights), weights @ matrix)

    gram, diagonal = design.gram(weights), design.layout.locate(*[np.arange(size)] * 2)
    values = np.append(gram, 0.0)
    values[diagonal] += 1.0
    inverse = np.linalg.inv(matrix.T * weights @ matrix + np.eye(size))
    normal = Normal(design.layout, values, np.empty((0, size)))
    np.testing.assert_allclose(normal.solve(np.eye(size)), inverse, atol=1e-9)
    expected = np.einsum("ij,jk,ik->i", matrix, inverse, matrix)
    np.testing.assert_allclose(design.variances(normal.covariance()), expected)
