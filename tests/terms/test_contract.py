from dataclasses import dataclass

import numpy as np
import pytest
from scipy import sparse

from staqr import StaqrError
from staqr.terms import Term
from tests.support import assert_matches_quadrature, check_loss, grid, quick, toy


@dataclass(frozen=True)
class Slope(Term):
    name = "slope"
    columns = ("x",)

    def design(self, data):
        return data[["x"]].to_numpy()

    def precision(self, state):
        return np.array([4.0])


class OwnDraw(Slope):
    gaussian = False

    def redraw(self, state, conditional, rng):
        gram, score = conditional.cross_products()
        precision = gram[0] + 4
        return state, rng.normal(score / precision, precision**-0.5)


@pytest.mark.parametrize("term", [Slope(), OwnDraw()])
def test_a_minimal_term_agrees_with_quadrature(term):
    data, points = toy(12), grid((-2, 5, 2001))
    fit = quick("y ~ 0", data, terms=[term], scale=1, tau=0.7, draws=8000)
    loss = check_loss(data.y.to_numpy() - points * data.x.to_numpy(), 0.7).sum(axis=1)
    assert_matches_quadrature(fit.posterior["slope"], points, -loss - 2 * points[:, 0] ** 2)


@pytest.mark.parametrize(
    ("method", "value", "message"),
    [
        ("design", np.ones(200), "must be a matrix with a row for each"),
        ("design", np.ones((3, 1)), "must be a matrix with a row for each"),
        ("design", np.full((200, 1), np.nan), "infinite or undefined"),
        ("precision", np.ones(3), "precision must return 1 finite values"),
        ("structure", sparse.eye_array(2, format="csr"), "structure must be a square"),
        ("constraints", np.ones((1, 4)), "constraints must be a matrix"),
        ("mean", np.ones(4), "mean must have"),
        ("start", None, "start must return a dict"),
        ("precision", np.array([-1e9]), "do not determine the coefficients of slope"),
    ],
)
def test_a_broken_term_is_told_which_rule_it_breaks(method, value, message):
    broken = type("Broken", (Slope,), {method: lambda self, *arguments: value})
    with pytest.raises(StaqrError, match=message):
        quick("y ~ 1", toy(), terms=[broken()])
