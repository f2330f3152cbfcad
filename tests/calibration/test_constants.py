"""What each constant of the calibration is for: a check that holds with it and fails without."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm
from sklearn.linear_model import QuantileRegressor

import staqr
from staqr.calibration import exact, sandwich, scale, sharpening, ties
from staqr.checks import shares, tails
from staqr.inference import plan
from staqr.propagation import iteration
from staqr.terms import Linear, basis
from tests.calibration.designs import performance
from tests.support import default, toy, unwarned

OFF = 1e9


def cautions(formula, data, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        default(formula, data, **options)
    return " ".join(str(warning.message) for warning in caught)


def cells(spreads, sizes):
    """Normal scores in each cell, so that its sample quantiles are its true ones."""
    scores = [s * norm.ppf((np.arange(n) + 0.5) / n) for s, n in zip(spreads, sizes, strict=True)]
    return pd.DataFrame({"g": np.repeat(range(len(sizes)), sizes), "y": np.concatenate(scores)})


def cell_fits(spreads, sizes, tau, **options):
    """Return each cell's error and standard deviation, in its true standard errors."""
    summary = unwarned(
        "y ~ 0 + C(g)", cells(spreads, sizes), tau=tau, method="ep", **options
    ).summary()
    errors = np.sqrt(tau * (1 - tau) / np.array(sizes)) / norm.pdf(norm.ppf(tau)) * spreads
    gaps = summary["mean"].to_numpy() - norm.ppf(tau) * np.array(spreads)
    return gaps / errors, summary.sd.to_numpy() / errors


def a_tail_of_many_columns_is_not_too_far_out():
    return performance("many columns", 0.9, 10, method="ep").bias < 0.13


def censored_quantiles_do_not_pull_the_line():
    x, noise = np.random.default_rng(0).normal(size=(2, 3000))
    data = pd.DataFrame({"x": x, "y": x + noise})
    fit = unwarned("y ~ x", data, tau=0.8, censored=(None, 0.5))
    return abs(fit.summary()["mean"].iloc[1] - 1) < 0.2


def a_cell_with_a_gap_at_its_quantile_keeps_a_sane_interval():
    data = cells([1, 1], [400, 30])
    data.loc[data.index[-2:], "y"] += 6
    return unwarned("y ~ 0 + C(g)", data, tau=0.95, method="ep").summary().sd.iloc[1] < 3


def unequal_cells_have_their_own_errors():
    return np.allclose(cell_fits([0.005, 1], [400, 400], 0.05)[1], 1, atol=0.3)


def a_narrow_cell_beside_a_wide_one_is_not_too_far_out():
    prior = [Linear(prior_covariance=100)]  # or else the exact minimiser would see to it
    return abs(cell_fits([0.005, 1], [400, 400], 0.05, terms=prior)[0][0]) < 1


def tiny_cells_are_not_overconfident():
    return performance("tiny cells", 0.95, 10, method="ep").coverage > 0.9


def a_wrong_line_has_its_sampling_spread():
    fits = []
    for seed in range(40):
        rng = np.random.default_rng(seed)
        data = pd.DataFrame({"x": (x := rng.uniform(-1, 1, 500))})
        data["y"] = 4 * x**2 + 0.3 * rng.normal(size=500)
        fits.append(unwarned("y ~ x", data, tau=0.9).summary().iloc[1])
    slopes = pd.DataFrame(fits)
    return 0.85 < slopes.sd.mean() / slopes["mean"].std() < 1.3


def slope_error_over_its_spread(response, tau):
    """Fit a line to a log-normal column, whose few far rows decide the slope."""
    fits = []
    for seed in range(60):
        rng = np.random.default_rng(seed)
        data = pd.DataFrame({"x": (x := rng.lognormal(size=500))})
        data["y"] = response(x, rng.normal(size=500))
        fits.append(unwarned("y ~ x", data, tau=tau).summary().iloc[1])
    slopes = pd.DataFrame(fits)
    return slopes.sd.median() / slopes["mean"].std()


def far_rows_with_a_wide_spread_are_not_trusted():
    return slope_error_over_its_spread(lambda x, noise: x + (0.2 + x) * noise, 0.9) > 0.85


def far_rows_off_the_line_are_not_trusted():
    return slope_error_over_its_spread(lambda x, noise: np.sqrt(x) + 0.3 * noise, 0.05) > 0.9


def a_line_is_beside_the_minimiser():
    tracts = staqr.datasets.boston()[0]
    found = unwarned("CMEDV ~ RM + LSTAT", tracts, tau=0.1).summary()[1:]
    line = QuantileRegressor(quantile=0.1, alpha=0).fit(tracts[["RM", "LSTAT"]], tracts.CMEDV)
    return (abs(found["mean"] - line.coef_) < 0.3 * found.sd).all()


def few_rows_for_each_column_keep_the_better_estimate():
    return performance("many columns", 0.9, 10).rmse < 0.45


def small_cells_beside_a_large_one_keep_the_better_estimate():
    return cell_fits([1, 1], [400, 1], 0.95)[0][1] > 0


def an_atom_of_one_group_gets_chains():
    data = cells([1, 1], [1000, 200])
    data["y"] = data.y.where((data.g == 0) | (data.y.abs() > 0.7), 0.0)
    return unwarned("y ~ C(g)", data).methods.item() == "mcmc"


def an_atom_does_not_take_the_scale_to_zero():
    data = toy(2000).assign(y=lambda d: np.maximum(np.random.default_rng(5).normal(size=2000), 0))
    return unwarned("y ~ x", data, tau=0.1).posterior["scale"].mean() > 1e-4


def a_common_count_gets_chains():
    data = toy(2000).assign(y=lambda d: np.random.default_rng(7).poisson(np.exp(0.5 + 0.2 * d.x)))
    return unwarned("y ~ x + s(z)", data, tau=0.4).methods.item() == "mcmc"


def small_groups_get_chains_in_a_tail():
    data = toy(300).assign(id=np.arange(300) // 6)
    return unwarned("y ~ x + re(1 | id)", data, tau=0.1).methods.item() == "mcmc"


def a_thin_tail_is_named():
    return "Fewer than 5 of the 50 rows" in cautions("y ~ x", toy(50), tau=0.05)


def tiny_groups_are_named():
    data = toy(300).assign(id=np.arange(300) // 3)
    return "has 3 rows" in cautions("y ~ x + (1 | id)", data, tau=0.05, method="ep")


def small_groups_keep_their_effects_in_a_tail():
    return performance("triples", 0.1, 6, method="ep").coverage > 0.87


def a_rare_level_is_named():
    return " = 1 (20 rows)" in cautions("y ~ C(g)", cells([1, 1], [400, 20]), tau=0.95)


def a_far_value_is_named():
    data = toy(300).assign(z=lambda d: d.z.mask(d.index == 0, 500))
    return "z = 500 (1 row)" in cautions("y ~ x + s(z)", data)


def a_sparse_end_is_named_in_a_tail():
    data = toy(2000).assign(z=lambda d: d.z.mask(d.index < 8, 40 + d.z))
    return "z from 4" in cautions("y ~ x + s(z)", data, tau=0.01)


def chance_is_not_a_miss():
    return "misses" not in cautions("y ~ x + s(z) + region", toy(300), tau=[0.2, 0.5, 0.8])


def a_slight_curve_in_many_rows_is_not_a_miss():
    data = toy(40_000).eval("y = y - sin(2 * z) * 0.93")
    return "misses" not in cautions("y ~ x + z + region", data)


def a_skewed_column_is_followed():
    return performance("skewed column", 0.5, 4).rmse < 0.12


def a_narrow_cell_converges():
    fit = unwarned("y ~ C(g)", cells([0.02, 1], [400, 400]), tau=0.9, method="ep")
    return "Converged" in str(fit)


CASES = [
    (scale, "_INWARD_ROWS", 0, a_tail_of_many_columns_is_not_too_far_out),
    (scale, "_UNSEEN_ROWS", 1000, censored_quantiles_do_not_pull_the_line),
    (scale, "_ATOM_WIDTH", 0, an_atom_does_not_take_the_scale_to_zero),
    (sandwich, "_BREAD_ROWS", 0, a_cell_with_a_gap_at_its_quantile_keeps_a_sane_interval),
    (sandwich, "_BREAD_ROWS", OFF, unequal_cells_have_their_own_errors),
    (sandwich, "_MEAT_ROWS", 0, tiny_cells_are_not_overconfident),
    (sandwich, "_MEAT_ROWS", OFF, a_wrong_line_has_its_sampling_spread),
    (sandwich, "_UNUSUAL", OFF, far_rows_with_a_wide_spread_are_not_trusted),
    (sandwich, "_INFLUENTIAL", OFF, far_rows_off_the_line_are_not_trusted),
    (sharpening, "_TOO_WIDE", OFF, a_narrow_cell_beside_a_wide_one_is_not_too_far_out),
    (sharpening, "_WIDE_ENOUGH", 10, a_narrow_cell_beside_a_wide_one_is_not_too_far_out),
    (sharpening, "_STEP", 20, a_narrow_cell_beside_a_wide_one_is_not_too_far_out),
    (exact, "_NEAR", OFF, a_line_is_beside_the_minimiser),
    (exact, "_PLENTY", 0, few_rows_for_each_column_keep_the_better_estimate),
    (exact, "_ENOUGH", 0, small_cells_beside_a_large_one_keep_the_better_estimate),
    (ties, "_SHARPER", OFF, an_atom_of_one_group_gets_chains),
    (ties, "_NEAR", 0, an_atom_of_one_group_gets_chains),
    (plan, "_ATOM", 1, an_atom_of_one_group_gets_chains),
    (ties, "_HEAP", 1, a_common_count_gets_chains),
    (plan, "_FEWEST_BEYOND", 0, small_groups_get_chains_in_a_tail),
    (tails, "_FEWEST_ROWS", 0, a_thin_tail_is_named),
    (tails, "_FEWEST_IN_GROUP", 0, tiny_groups_are_named),
    (tails, "_CHANCE", 1, a_rare_level_is_named),
    (tails, "_ALONE", OFF, a_far_value_is_named),
    (tails, "_HARDLY", 1e-9, a_sparse_end_is_named_in_a_tail),
    (shares, "_CHANCE", 10, chance_is_not_a_miss),
    (shares, "_MATTERS", 0, a_slight_curve_in_many_rows_is_not_a_miss),
    (basis, "_CROWDED", OFF, a_skewed_column_is_followed),
    (iteration, "_LONG_STEP", OFF, a_narrow_cell_converges),
]


@pytest.mark.parametrize(
    ("module", "name", "without", "check"),
    CASES,
    ids=[f"{module.__name__}.{name}={value:g}" for module, name, value, _ in CASES],
)
def test_a_constant_is_needed(module, name, without, check, monkeypatch):
    assert check()
    monkeypatch.setattr(module, name, without)
    assert not check()


def test_the_fits_own_error_must_be_taken_out_of_the_scale(monkeypatch):
    assert small_groups_keep_their_effects_in_a_tail()
    monkeypatch.setattr(scale, "_inflation", lambda leverage, tau: 1.0)
    assert not small_groups_keep_their_effects_in_a_tail()
