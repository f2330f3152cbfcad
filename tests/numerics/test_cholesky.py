import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from staqr.numerics.cholesky import Layout


def factorised(matrix, dense, **options):
    layout = Layout.analyse(sparse.csr_array(matrix), dense, **options)
    rows, columns = np.nonzero(matrix)
    values = np.zeros(layout.entries + 1)
    values[layout.locate(layout.rank[rows], layout.rank[columns])] = matrix[rows, columns]
    factor = layout.factor(values)
    return layout, factor, factor.factorise()


def assert_solves(size, border, seed, **options):
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(size, size)) * (rng.random((size, size)) < 2 / size)
    assert_factor_solves(root @ root.T + np.eye(size), rng.random(size) < border, rng, **options)


def assert_factor_solves(matrix, dense, rng, **options):
    layout, factor, log_determinant = factorised(matrix, dense, **options)
    order = np.argsort(layout.rank)
    ordered = matrix[order][:, order]
    assert log_determinant == pytest.approx(np.linalg.slogdet(matrix)[1] / 2, abs=1e-9)
    right = rng.normal(size=(2, len(matrix)))
    vectors = right.copy()
    factor.forward(vectors)
    np.testing.assert_allclose(vectors @ vectors.T, right @ np.linalg.solve(ordered, right.T))
    factor.backward(vectors[1])
    np.testing.assert_allclose(ordered @ vectors[1], right[1], atol=1e-9)


@pytest.mark.slow
@given(st.integers(1, 150), st.sampled_from([0.0, 0.2, 1.0]), st.integers(0, 1000))
def test_the_factor_agrees_with_dense_algebra(size, border, seed):
    assert_solves(size, border, seed)


@pytest.mark.parametrize("dense", [[False, False], [False, True], [True, True]])
def test_an_indefinite_matrix_is_reported(dense):
    assert np.isnan(factorised(np.array([[1.0, 2.0], [2.0, 1.0]]), np.array(dense))[2])


def test_the_determinant_survives_extreme_units():
    matrix = np.diag(np.full(300, 1e30))
    assert factorised(matrix, np.zeros(300, bool))[2] == pytest.approx(150 * np.log(1e30))
