import numpy as np
import pytest
from scipy.interpolate import BSpline

from staqr.numerics.splines import b_splines


@pytest.mark.parametrize("degree", [1, 2, 3, 5])
@pytest.mark.parametrize("even", [True, False])
def test_the_values_are_scipys(degree, even):
    rng = np.random.default_rng(0)
    knots = np.arange(-degree, 8.0 + degree)
    knots = knots if even else knots + rng.uniform(0, 0.9, len(knots))
    x = np.append(rng.uniform(knots[degree], knots[-degree - 1], 200), knots[degree:-degree])
    size, shape = len(knots) - degree - 1, (len(x), degree + 1)
    values, columns, dense = np.empty(shape), np.empty(shape, np.uint32), np.zeros((len(x), size))
    b_splines(x, knots, even, size, values, columns)
    np.put_along_axis(dense, columns.astype(int), values, axis=1)
    assert dense == pytest.approx(BSpline.design_matrix(x, knots, degree).toarray(), abs=1e-14)
