"""Cyclic splines, tension, tensors, varying coefficients, the ridge, and two spatial effects."""

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import circulant, null_space

from staqr import StaqrError
from staqr.terms import Linear
from tests.support import (
    assert_follows_prior,
    assert_matches_quadrature,
    check_loss,
    grid,
    inverse_gamma,
    joint_draws,
    lattice,
    make_problem,
    quick,
    squares,
    toy,
)

ROWS = pd.DataFrame(np.random.default_rng(0).random((10, 2)), columns=["x", "z"]).assign(
    g=list("ab" * 5), u=[1.0, -1] * 5, r=[0, 1, 2, 3, 0, 0, 1, 2, 2, 3]
)
SIZE = 40_000
INTERCEPT = [Linear(prior_covariance=1.0)]


def squared_differences(size, order):
    differences = np.diff(np.eye(size), order, axis=0)
    return differences.T @ differences


def assert_preserved(formula, penalty_of, hyperprior, constraints_of, names, contrasts=None):
    """Geweke's test of the second term. The prior is drawn here by dense algebra."""
    problem = make_problem(formula, ROWS, terms=INTERCEPT, maps={"r": lattice(2)})
    design = problem.designs[1].dot(np.eye(problem.designs[1].size))
    contrasts = np.eye(design.shape[1]) if contrasts is None else contrasts
    rng, constraints = np.random.default_rng(1), constraints_of(design)
    basis = null_space(constraints) if len(constraints) else np.eye(design.shape[1])
    hyper = hyperprior(rng)
    values, vectors = np.linalg.eigh(basis.T @ penalty_of(*hyper[..., None, None]) @ basis)
    proper = values > 1e-9 * values.max(axis=1, keepdims=True)
    noise = proper * rng.normal(size=values.shape) / np.sqrt(np.abs(values) + ~proper)
    coefficients = (vectors @ noise[..., None])[..., 0] @ basis.T

    def statistics(chain):
        hyper = [chain.hyperparameters[1][name] for name in names]
        energy = chain.parts[1] @ penalty_of(*hyper) @ chain.parts[1]
        return [*hyper, energy, *(contrasts @ chain.parts[1])]

    prior = np.column_stack([*hyper, (noise**2 * values).sum(axis=1), coefficients @ contrasts.T])
    assert_follows_prior(joint_draws(problem, statistics, 15_000), prior)


def variances(count):
    return lambda rng: inverse_gamma(rng, 3, 2, (count, SIZE))


def centring(design):
    return design.mean(axis=0, keepdims=True)


@pytest.mark.slow
def test_a_cyclic_spline_preserves_the_joint_distribution():
    differences = circulant([1, -2, 1, 0, 0])
    formula = "y ~ s(x, knots=6, cyclic=(0, 1), a=3, b=2)"
    assert_preserved(
        formula, lambda v: differences.T @ differences / v, variances(1), centring, ["variance"]
    )


@pytest.mark.slow
def test_a_spline_in_tension_preserves_the_joint_distribution():
    slopes = np.diff(np.eye(6), axis=0).T @ (np.eye(5) - 0.2) @ np.diff(np.eye(6), axis=0)
    assert_preserved(
        "y ~ s(x, knots=4, tension=True, a=3, b=2)",
        lambda v, odds: (squared_differences(6, 2) + odds * slopes) / (v * (1 + odds)),
        lambda rng: np.vstack([variances(1)(rng), rng.lognormal(0, 4, SIZE)]),
        centring,
        ["variance", "odds"],
        np.diff(np.eye(6), 2, axis=0),
    )


@pytest.mark.slow
@pytest.mark.parametrize("order", [1, 2])
def test_a_tensor_preserves_the_joint_distribution(order):
    first = np.kron(squared_differences(3, order), np.eye(4))
    second = np.kron(np.eye(3), squared_differences(4, order))
    formula = f"y ~ te(x, z, knots=(3, 4), degree=1, order={order}, a=3, b=2)"
    contrasts = (first + second)[::3]
    assert_preserved(
        formula,
        lambda v, w: first / v + second / w,
        variances(2),
        centring,
        ["first", "second"],
        contrasts,
    )


def without_margins(first, second):
    """Constrain a table of coefficients to average zero over the rows along both of its margins."""
    shape = len(first), len(second)
    rows = [np.kron(np.eye(shape[0]), second), np.kron(first, np.eye(shape[1]))]
    return lambda _: np.vstack(rows)


@pytest.mark.slow
def test_curves_by_category_preserve_the_joint_distribution():
    places = 3 * (ROWS.x - ROWS.x.min()) / np.ptp(ROWS.x)
    hats = [np.interp(places, range(4), unit).mean() for unit in np.eye(4)]
    bends = np.kron(squared_differences(4, 2), np.eye(2))
    rise = np.kron(np.outer([-1, 0, 0, 1], [-1, 0, 0, 1]), np.eye(2))
    assert_preserved(
        "y ~ ti(g, x, knots=4, degree=1, a=3, b=2)",
        lambda v, w: bends / v + rise / w,
        variances(2),
        without_margins(hats, [0.5, 0.5]),
        ["first", "second"],
    )


@pytest.mark.slow
def test_the_cells_of_two_factors_preserve_the_joint_distribution():
    margins = without_margins([0.5, 0.5], np.bincount(ROWS.r) / len(ROWS))
    formula = "y ~ ti(g, C(r), a=3, b=2)"
    assert_preserved(formula, lambda v: np.eye(8) / v, variances(1), margins, ["first"])


def test_an_interaction_with_a_factor_is_drawn_and_refuses_a_new_level():
    fit = quick("y ~ g + s(x) + ti(g, x) + ti(C(region > 7), g)", toy())
    assert list(fit.effect("ti(g, x)")) == ["tau", "x", "g", "mean", "lower", "upper"]
    for term in fit._model.terms[2:]:
        titles = [ax.get_title() for ax in fit.plot_effect(term.name).axes]
        assert titles == ["g = a", "g = b", "g = c"]
    with pytest.raises(StaqrError, match="new level d"):
        quick("y ~ s(x) + ti(g, x)", toy()).predict({"x": 0, "g": "d"})


@pytest.mark.slow
def test_an_effect_for_each_level_preserves_the_joint_distribution():
    parts = [np.kron(np.diag(level), squared_differences(4, 1)) for level in np.eye(2)]
    assert_preserved(
        "y ~ g + s(x, by=g, knots=4, degree=1, order=1, a=3, b=2)",
        lambda v, w: parts[0] / v + parts[1] / w,
        variances(2),
        lambda design: np.array([design[k::2].mean(axis=0) for k in (0, 1)]),
        ["0 variance", "1 variance"],
    )


@pytest.mark.slow
def test_a_spatially_varying_coefficient_preserves_the_joint_distribution():
    penalty = np.array([[2, -1, -1, 0], [-1, 2, 0, -1], [-1, 0, 2, -1], [0, -1, -1, 2.0]])
    formula, contrasts = "y ~ mrf(r, by=u, a=3, b=2)", np.diff(np.eye(4), axis=0)
    assert_preserved(
        formula, lambda v: penalty / v, variances(1), lambda _: [], ["0 variance"], contrasts
    )


@pytest.mark.slow
def test_the_ridge_agrees_with_quadrature():
    data, points = toy(12), grid((-2, 4.5, 301), (-2, 3.5, 301))
    fit = quick("y ~ 0 + ridge(x + z, a=2, b=0.5, standardise=False)", data, scale=1, draws=15_000)
    loss = check_loss(data.y.to_numpy() - points @ data[["x", "z"]].T.to_numpy(), 0.5).sum(axis=1)
    student = -3 * np.log(0.5 + (points**2).sum(axis=1) / 2)
    assert_matches_quadrature(fit.posterior["ridge"], points, student - loss)


def test_a_cyclic_effect_and_its_slope_agree_at_both_ends():
    fit = quick("y ~ x + s(z, cyclic=(0, pi), knots=9)", toy())
    z = np.array([0, 1e-6, np.pi - 1e-6, np.pi, 1, 1 - 2 * np.pi])
    curve = fit.predict(pd.DataFrame({"x": 0, "z": z}))[0.5].to_numpy()
    assert curve[[0, 4]] == pytest.approx(curve[[3, 5]], abs=1e-12)
    assert curve[1] - curve[0] == pytest.approx(curve[3] - curve[2], rel=1e-4)
    assert fit.effect("s(z)").z.iloc[[0, -1]].tolist() == [0, np.pi]


@pytest.mark.parametrize("main", ["", "x + "])
def test_a_varying_coefficient_holds_the_main_effect_unless_the_model_does(main):
    data = toy(800).eval("y = y - sin(2 * z) + x * cos(2 * z)")
    fit = quick(f"y ~ {main}region + s(z, by=x)", data, draws=300)
    effect = fit.effect("s(z):x")
    total = effect["mean"] + (fit.summary().loc[(0.5, "x"), "mean"] if main else 0)
    assert np.abs(total - 2 - np.cos(2 * effect.z)).mean() < 0.1
    np.testing.assert_array_equal(fit.plot_effect("s(z):x").lines[0].get_ydata(), effect["mean"])


@pytest.mark.slow
@pytest.mark.parametrize("right", ["g + s(z, by=g)", "s(z, by=g)", "C(g) + s(z, by=g)"])
def test_each_level_gets_its_own_curve_and_mean(right):
    data = toy(900)
    truth = 2 * data.x + 1 + data.g.map({"a": 0, "b": 3, "c": -1}) * (1 + np.sin(2 * data.z))
    data["y"] = truth + np.random.default_rng(1).normal(0, 0.3, 900)
    fit = quick(f"y ~ x + {right}", data)
    assert (fit.predict()[0.5] - truth).abs().mean() < 0.08
    assert [ax.get_title() for ax in fit.plot_effect("s(z):g").axes] == ["g = a", "g = b", "g = c"]
    assert (0.5, "s(z):g.variance[b]") in fit.summary().index


@pytest.mark.slow
def test_a_surface_has_a_variance_for_each_direction_and_a_plot():
    fit = quick("y ~ region + te(x, z, knots=8)", toy(800), tau=[0.3, 0.5], draws=300)
    variance = fit.posterior["te(x, z).variance"].median(["chain", "draw", "tau"]).to_series()
    assert variance["z"] > 10 * variance["x"]
    assert list(fit.effect("te(x,z)")) == ["tau", "x", "z", "mean", "lower", "upper"]
    assert [ax.get_xlabel() for ax in fit.plot_effect("te(x, z)").axes[:2]] == ["x", "x"]


def test_guesses_far_from_the_data_do_not_set_a_plots_scale():
    data = toy(900).query("(g != 'a' or z > 2) and abs(z - 1.5) + abs(x) > 1.2")
    data = data.assign(y=data.y + 3 * np.exp(-((data.z - 1.5) ** 2) - data.x**2))
    curves = quick("y ~ g + s(z, by=g)", data).plot_effect("s(z):g").axes
    assert [round(panel.lines[0].get_xdata().min()) for panel in curves] == [2, 0, 0]
    fit = quick("y ~ te(x, z, knots=6)", data.assign(y=data.y - 2 * data.x))
    filled, fitted = fit.plot_effect("te(x, z)").collections[0], fit.predict()[0.5]
    assert filled.extend == "both"
    assert filled.levels[-1] == pytest.approx((fitted - fitted.mean()).abs().max(), rel=0.25)


@pytest.mark.slow
def test_structured_and_unstructured_effects_mix_and_map_as_their_sum():
    rng = np.random.default_rng(0)
    truth = np.sin(np.arange(144) // 12 / 2) + rng.normal(0, 0.4, 144)
    data = pd.DataFrame({"r": rng.integers(1, 144, 2000)})  # region 0 has no rows
    data["y"] = truth[data.r] + rng.normal(0, 0.5, 2000)
    fit = quick("y ~ mrf(r) + re(1 | r)", data, maps={"r": squares(12)}, draws=1500)
    assert fit.summary().ess.min() > 150
    total = fit.effect("re(r) + mrf(r)")
    fitted = fit.predict(total[1:])[0.5] - fit.summary().loc[(0.5, "Intercept"), "mean"]
    np.testing.assert_allclose(total["mean"][1:], fitted, atol=1e-9)
    width = total.upper - total.lower
    assert width[0] > 2 * width.median()
    assert fit.plot().axes[-1].get_ylabel() == "mrf(r) + re(r)"


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("s(z, cyclic=24)", "cyclic must be the period's ends"),
        ("s(z, cyclic=(3, 0))", "cyclic must be"),
        ("s(z, cyclic=(0, 3), knots=4)", "knots must be a whole number from 6"),
        ("s(z, by=z)", "its own column"),
        ("s(z, by=C(x))", "200 levels"),
        ("lasso(x, by=g)", "Unknown option"),
        ("te(x)", "two columns"),
        ("te(x, x)", "two different columns"),
        ("te(x, z, knots=500)", "knots must be"),
        ("s(z) + te(x, z)", r"collinear: the linear trend of s\(z\), the trend of te\(x, z\) in z"),
    ],
)
def test_a_bad_term_is_refused(right, message):
    with pytest.raises(StaqrError, match=message):
        quick(f"y ~ {right}", toy())
