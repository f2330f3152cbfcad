import numpy as np
import pandas as pd
import pytest
from scipy import stats

import staqr
from staqr import StaqrError
from tests.support import assert_mean, check_loss, default, inverse_gamma, quick, toy

X = np.tile(np.linspace(0, 1, 5), 3)
KNOTS = pd.DataFrame({"x": X[:5], "g": "a"})


def by_importance(y, shape, unit, count=400_000):
    """Weigh draws from the stated prior of a broken line's five values by the likelihood."""
    rng, order = np.random.default_rng(0), 1 if shape.endswith("creasing") else 2
    variance = inverse_gamma(rng, 2, 0.3 * unit**2, (count, 1))
    walk = (rng.normal(size=(count, 5 - order)) * variance**0.5).cumsum(axis=1)
    mean = rng.standard_cauchy((count, 1)) * unit * (1 / 4 if order == 1 else 8 / 25)
    curve = np.maximum(walk - walk.mean(axis=1, keepdims=True) + mean, 0)
    curve *= 1 if shape in ("increasing", "convex") else -1
    for _ in range(order):
        curve = np.column_stack([np.zeros(count), curve.cumsum(axis=1)])
    # The constant and any slope have flat priors: propose them around least squares.
    free = np.vander(X[:5] - 0.5, order, increasing=True)
    proposal = stats.t(4, scale=[0.35, 0.9][:order])
    noise = proposal.rvs((count, order), rng)
    curve += ((y.reshape(3, 5).mean(axis=0) - curve) @ np.linalg.pinv(free).T + noise) @ free.T
    log_weights = -check_loss(y - np.tile(curve, 3), 0.3).sum(axis=1) / 0.4
    weights = np.exp(log_weights - proposal.logpdf(noise).sum(axis=1) - log_weights.max())
    return curve, np.log(variance), weights / weights.sum()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shape", "right"),
    [("increasing", "s(x, {})"), ("concave", "s(x, {})"), ("decreasing", "g + s(x, by=g, {})")],
)
def test_the_posterior_agrees_with_importance_sampling_from_the_prior(shape, right):
    y = np.sin(2.5 * X) + np.random.default_rng(1).normal(0, 0.6, 15)
    data = pd.DataFrame({"x": X, "y": y, "g": "a"})
    data = pd.concat([data, data.assign(g="b", y=-y)]) if "by" in right else data
    formula = "y ~ " + right.format(f"shape='{shape}', knots=5, degree=1, a=2, b=0.3")
    fit = quick(formula, data, tau=0.3, scale=0.4, draws=2500)
    curve, variance, weights = by_importance(y, shape, fit._model.response.unit)

    def statistics(values, variance):
        steps = np.diff(values, 2 if shape == "concave" else 1)
        return np.concatenate([values, np.abs(values), np.abs(steps) < 1e-9, variance], axis=-1)

    variances = fit.posterior[f"{fit._model.terms[-1].name}.variance"].values.reshape(2, 2500, -1)
    drawn = statistics(fit.predict_draws(KNOTS).values[:, :, 0], np.log(variances[..., :1]))
    expected = weights @ (weighed := statistics(curve, variance))
    assert_mean(drawn, expected, np.sqrt(weights**2 @ (weighed - expected) ** 2))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*outside the fitted range", "ignore::staqr.ConvergenceWarning")
@pytest.mark.parametrize(("shape", "order", "sign"), [("decreasing", 1, -1), ("convex", 2, 1)])
def test_every_calibrated_draw_has_the_shape_and_is_saved(shape, order, sign, tmp_path):
    data = toy().eval("z = z ** 4")  # which gets uneven knots
    fit = quick(f"y ~ x + s(z, by=g, shape='{shape}', k=8)", data, tau=[0.2, 0.7], scale=None)
    fit.save(tmp_path / "fit.nc")
    new = {"z": np.linspace(-5, 90, 300), "x": 0.0, "g": "b"}
    draws = staqr.load(tmp_path / "fit.nc").extend(50).predict_draws(new).values
    assert (sign * np.diff(draws, order)).min() > -1e-9
    assert np.ptp(draws, axis=-1).max() > 0.1


@pytest.mark.slow
def test_the_default_call_converges_on_a_flat_stretch_and_beats_the_free_spline():
    rng, errors = np.random.default_rng(0), []
    data = pd.DataFrame({"x": rng.random(800)})
    truth = 1.0 * (data.x > 0.7) * np.minimum(8 * (data.x - 0.7), 1)
    data["y"] = truth + rng.normal(0, 0.4, 800)
    for formula in ("y ~ s(x)", "y ~ s(x, shape='increasing')"):
        fit = default(formula, data)
        assert "Converged" in str(fit)
        errors.append(np.mean((fit.predict()[0.5] - truth) ** 2))
    assert errors[1] < errors[0]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        ("s(z, shape='up')", "one of 'increasing'"),
        ("s(z, shape='convex', cyclic=(0, 3))", "does not go with cyclic="),
        ("s(z, bs='mpi')", "Write shape='increasing'"),
        ("s(z, bs='cr')", "every smooth is a P-spline"),
        ("s(z, k=8, knots=5)", "not both"),
    ],
)
def test_options_that_do_not_exist_are_explained(call, message):
    with pytest.raises(StaqrError, match=message):
        quick(f"y ~ {call}", toy())
