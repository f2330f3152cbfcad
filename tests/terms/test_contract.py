from dataclasses import dataclass

import numpy as np
import pytest
from scipy import sparse

import staqr
from staqr import StaqrError
from staqr.terms import Offers, Term
from tests.support import (
    assert_matches_quadrature,
    assert_same_moments,
    check_loss,
    grid,
    quick,
    toy,
)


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


@dataclass(frozen=True)
class Wave(Term):
    column: str
    period: float = 1.0

    name = property(lambda self: f"wave({self.column})")
    columns = property(lambda self: [self.column])

    def design(self, data):
        angles = 2 * np.pi * data[self.column] / self.period
        return np.column_stack([np.sin(angles), np.cos(angles)])

    def start(self, rng):
        return {"variance": 1.0}

    def precision(self, state):
        return np.full(2, 1 / state["variance"])

    def update(self, state, coefficients, scale, rng):
        return {"variance": (1 + coefficients @ coefficients / 2) / rng.gamma(4)}


def test_a_formula_calls_a_users_class():
    called = quick("y ~ x + wave(z / 2, period=pi / 2)", toy(), terms=[Wave])
    passed = quick("y ~ x", toy(), terms=[Wave("z", np.pi)])
    np.testing.assert_allclose(called.predict(), passed.predict())
    with pytest.raises(StaqrError, match="Did you mean 'period'"):
        quick("y ~ wave(z, perod=2)", toy(), terms=[Wave])
    with pytest.raises(StaqrError, match="missing a required argument: 'column'"):
        quick("y ~ wave(period=2)", toy(), terms=[Wave])


@pytest.mark.slow
def test_a_users_term_by_a_factor_is_that_term_in_each_level(tmp_path):
    data, options = toy(90), {"terms": [Wave], "scale": 1, "draws": 3000}
    fit = quick("y ~ 0 + wave(z, period=3, by=g)", data, **options)
    alone = quick("y ~ 0 + wave(z, period=3)", data[data.g == "b"], seed=2, **options).posterior
    assert_same_moments(fit.posterior["wave(z):g"][..., 2:4], alone["wave(z)"])
    assert_same_moments(fit.posterior["wave(z):g.variance"].sel(g="b"), alone["wave(z).variance"])
    assert len(fit.plot_effect("wave(z):g").axes) == 3
    fit.save(tmp_path / "fit.nc")
    assert staqr.load(tmp_path / "fit.nc", terms=[Wave]).predict().equals(fit.predict())


def test_results_take_what_a_term_offers():
    class Switch(Slope):
        tabulated = True

        def start(self, rng):
            return {"on": np.array([True])}

        def offers(self):
            return Offers(inclusion="on")

    assert quick("y ~ 1", toy(), terms=[Switch()]).inclusion().loc["x", 0.5] == 1
