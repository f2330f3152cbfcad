import numpy as np
import pandas as pd
import pytest
from scipy.interpolate import BSpline

from staqr import StaqrError, StaqrWarning
from staqr.terms import Context, Linear, PSpline
from tests.support import (
    assert_follows_prior,
    constrained_normal,
    inverse_gamma,
    joint_draws,
    make_problem,
    quick,
    toy,
)


@pytest.mark.parametrize("degree", [1, 2, 3])
def test_the_design_is_the_b_spline_basis(degree):
    data = pd.DataFrame({"x": np.r_[0, 6, 6, np.linspace(0.1, 5.9, 30)]})
    design = PSpline("x", knots=7, degree=degree).learn(data, Context()).design(data)
    expected = BSpline.design_matrix(data.x, np.arange(-degree, 7.0 + degree), degree).toarray()
    np.testing.assert_allclose(design.dot(np.eye(design.size)), expected, atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("order", [1, 2])
def test_the_joint_distribution_is_preserved(order):
    data = pd.DataFrame({"x": np.random.default_rng(0).beta(1, 2, 10)})
    formula = f"y ~ s(x, knots=4, order={order}, a=3, b=2)"
    problem = make_problem(formula, data, terms=[Linear(prior_covariance=1.0)])
    # At order 2 the trend is flat and wanders; the differences have a proper prior.
    contrasts = np.eye(6) if order == 1 else np.diff(np.eye(6), 2, axis=0)

    def statistics(chain):
        variance = chain.hyperparameters[1]["variance"]
        values = contrasts @ chain.parts[1]
        return [chain.scale, chain.parts[0][0], variance, values @ values / variance, *values]

    rng, size = np.random.default_rng(1), 200_000
    differences = np.diff(np.eye(6), order, axis=0)
    means = problem.designs[1].dot(np.eye(6)).mean(axis=0, keepdims=True)
    standard = constrained_normal(rng, differences.T @ differences, means, size) @ contrasts.T
    variance = inverse_gamma(rng, 3, 2, size)
    prior = [inverse_gamma(rng, 6, 2, size), rng.normal(size=size), variance]
    prior += [(standard**2).sum(axis=1), standard * np.sqrt(variance)[:, None]]
    assert_follows_prior(joint_draws(problem, statistics, 25_000), np.column_stack(prior))


def test_a_curve_is_recovered_and_centred():
    data = toy(600)
    fit = quick("y ~ x + region + s(z)", data, draws=300)
    effect = fit.effect("s(z)")
    truth = np.sin(2 * effect.z) - np.sin(2 * data.z).mean()
    assert np.sqrt(np.mean((effect["mean"] - truth) ** 2)) < 0.1
    assert np.interp(data.z, effect.z, effect["mean"]).mean() == pytest.approx(0, abs=1e-3)


def test_beyond_the_data_the_curve_follows_its_tangent_with_a_warning():
    data = toy()
    fit, top = quick("y ~ s(z)", data), data.z.max()
    z = np.array([top - 1e-6, top, top + 1, top + 5])
    with pytest.warns(StaqrWarning, match=r"s\(z\): 2 distinct values outside"):
        curve = fit.predict(pd.DataFrame({"z": z}))[0.5]
    slopes = np.diff(curve) / np.diff(z)
    np.testing.assert_allclose(slopes, slopes[0], rtol=1e-3)


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("s(z, knots=2)", "knots must be a whole number from 3 to 1,000"),
        ("s(z, knots=100000)", "knots must be"),
        ("s(z, order=3)", "order must be"),
        ("s(z, a=0)", "a must be a number above 0"),
        ("s(z, knot=5)", "Did you mean 'knots'"),
        ("s(z, x)", "takes one column"),
        ("s(g)", "needs numbers, but 'g' holds '[abc]' in row 0"),
        ("s(x > 0)", "2 distinct values and a spline needs 4"),
        ("z + s(z)", r"collinear: z, the linear trend of s\(z\)"),
        ("s(z) + s(z, knots=5)", r"More than one term is named s\(z\)"),
    ],
)
def test_a_bad_spline_is_refused(term, message):
    with pytest.raises(StaqrError, match=message):
        quick(f"y ~ {term}", toy())
