import numpy as np
import pytest
from scipy import sparse

from staqr.numerics.design import Design, Products, cross_into_border

rng = np.random.default_rng(0)
ROWS = 700
MATRICES = {
    "dense": rng.normal(size=(ROWS, 3)),
    "wide": rng.normal(size=(ROWS, 40)),
    "dummies": rng.integers(0, 2, (ROWS, 3)).astype(float),
    "ragged": sparse.random_array((ROWS, 9), density=0.2, rng=rng),
}


def dense(matrix):
    return matrix.toarray() if sparse.issparse(matrix) else matrix


@pytest.mark.parametrize("kind", MATRICES)
def test_products_equal_the_plain_expressions(kind):
    design, plain = Design.of(MATRICES[kind]), dense(MATRICES[kind])
    weights, residual, shift = np.random.default_rng(1).random((3, ROWS))
    change = np.linspace(-1, 2, design.size)
    np.testing.assert_allclose(design.dot(change), plain @ change)
    np.testing.assert_allclose(design.column_means(), plain.mean(axis=0))

    left, right = np.tril_indices(design.width)
    positions = design.columns[:, left] * np.uint32(design.size) + design.columns[:, right]
    products = Products(design, design.columns, np.ascontiguousarray(positions))
    gram, score = np.zeros(design.size**2), np.zeros(design.size)
    products.accumulate(weights, residual, shift, gram, score)
    np.testing.assert_allclose(gram, np.tril(plain.T * weights @ plain).ravel())
    np.testing.assert_allclose(score, plain.T @ (weights * (residual - shift)))
    expected = residual - plain @ change
    products.subtract(change, residual)
    np.testing.assert_allclose(residual, expected)


def test_repeated_rows_are_stored_once():
    assert Design.of(MATRICES["dummies"]).values.shape == (3, 8)


def test_cross_products_of_two_designs():
    designs = [Design.of(MATRICES[kind]) for kind in ("ragged", "dummies")]
    weights, border = np.linspace(1, 2, ROWS), np.zeros((9, 3))
    cross_into_border(*((d.values, d.columns, d.runs(), d.index) for d in designs), weights, border)
    np.testing.assert_allclose(border, dense(MATRICES["ragged"]).T * weights @ MATRICES["dummies"])
