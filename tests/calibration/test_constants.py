"""What each constant of the calibration is for: a check that holds with it and fails without."""

import re
import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter
from scipy.stats import norm
from sklearn.linear_model import QuantileRegressor

import staqr
from staqr.calibration import scale
from staqr.terms import Linear
from tests.calibration.designs import performance
from tests.support import ROOT, default, toy, tuned, unwarned

OFF = 1e9
unshared = tuned(many_groups=OFF)  # so that each quantile has its own groups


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
    slopes = unwarned("CMEDV ~ RM + LSTAT", tracts, tau=0.1).summary()[1:]
    line = QuantileRegressor(quantile=0.1, alpha=0).fit(tracts[["RM", "LSTAT"]], tracts.CMEDV)
    return (abs(slopes["mean"] - line.coef_) < 0.3 * slopes.sd).all()


def few_rows_for_each_column_keep_the_better_estimate():
    return performance("many columns", 0.9, 10).rmse < 0.45


def small_cells_beside_a_large_one_keep_the_better_estimate():
    return cell_fits([1, 1], [400, 1], 0.95)[0][1] > 0


def an_atom_of_one_group_is_found():
    data = cells([1, 1], [1000, 200])
    data["y"] = data.y.where((data.g == 0) | (data.y.abs() > 0.7), 0.0)
    return unwarned("y ~ C(g)", data)._run.fits[0].in_atom


def an_atom_does_not_take_the_scale_to_zero():
    data = toy(2000).assign(y=lambda d: np.maximum(np.random.default_rng(5).normal(size=2000), 0))
    return unwarned("y ~ x", data, tau=0.1).posterior["scale"].mean() > 1e-4


def a_common_count_is_an_atom():
    data = toy(2000).assign(y=lambda d: np.random.default_rng(7).poisson(np.exp(0.5 + 0.2 * d.x)))
    return unwarned("y ~ x + s(z, knots=20, tension=True)", data, tau=0.4)._run.fits[0].in_atom


@unshared
def small_groups_get_chains_in_a_tail():
    data = toy(300).assign(id=np.arange(300) // 6)
    return unwarned("y ~ x + re(1 | id)", data, tau=0.1).methods.item() == "mcmc"


def a_selection_gets_chains_in_a_tail():
    return unwarned("y ~ ssvs(x + z + g)", toy(200), tau=0.1).methods.item() == "mcmc"


def a_thin_tail_is_named():
    return "Fewer than 5 of the 50 rows" in cautions("y ~ x", toy(50), tau=0.05)


def a_heavy_tail_is_named():
    data = toy(800).assign(y=np.random.default_rng(1).pareto(1.5, 800))
    return "heavy tail" in cautions("y ~ x", data, tau=0.99)


@unshared
def tiny_groups_are_named():
    data = toy(300).assign(id=np.arange(300) // 3)
    return "has 3 rows" in cautions("y ~ x + (1 | id)", data, tau=0.05, method="ep")


@unshared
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


def chance_is_not_runs():
    return "runs" not in cautions("y ~ x + s(z) + region", toy(3000), tau=[0.2, 0.5, 0.8])


def slight_dependence_in_many_rows_is_not_runs():
    rng = np.random.default_rng(2)
    noise = lfilter([1], [1, -0.09], rng.normal(size=49_152))
    return "runs" not in cautions("y ~ s(x)", pd.DataFrame({"x": range(len(noise)), "y": noise}))


def a_skewed_column_is_followed():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.exponential(size=400) ** 3}).eval("truth = log(x + 0.01)")
    fit = unwarned("y ~ s(x, knots=20)", data.assign(y=data.truth + 0.4 * rng.normal(size=400)))
    return np.std(fit.predict()[0.5] - data.truth) < 0.15


def a_narrow_cell_converges():
    fit = unwarned("y ~ C(g)", cells([0.02, 1], [400, 400]), tau=0.9, method="ep")
    return "Converged" in str(fit)


CASES = {
    "calibration": [
        ("inward_rows", 0, a_tail_of_many_columns_is_not_too_far_out),
        ("hidden_rows", 1000, censored_quantiles_do_not_pull_the_line),
        ("atom_width", 0, an_atom_does_not_take_the_scale_to_zero),
        ("bread_rows", 0, a_cell_with_a_gap_at_its_quantile_keeps_a_sane_interval),
        ("bread_rows", OFF, unequal_cells_have_their_own_errors),
        ("meat_rows", 0, tiny_cells_are_not_overconfident),
        ("meat_rows", OFF, a_wrong_line_has_its_sampling_spread),
        ("unusual", OFF, far_rows_with_a_wide_spread_are_not_trusted),
        ("influential", OFF, far_rows_off_the_line_are_not_trusted),
        ("too_wide", OFF, a_narrow_cell_beside_a_wide_one_is_not_too_far_out),
        ("wide_enough", 10, a_narrow_cell_beside_a_wide_one_is_not_too_far_out),
        ("narrowing", 20, a_narrow_cell_beside_a_wide_one_is_not_too_far_out),
        ("near_minimiser", OFF, a_line_is_beside_the_minimiser),
        ("plenty", 0, few_rows_for_each_column_keep_the_better_estimate),
        ("enough", 0, small_cells_beside_a_large_one_keep_the_better_estimate),
        ("atom_share", 1, a_common_count_is_an_atom),
        ("touching", 0, an_atom_of_one_group_is_found),
        ("sharper", OFF, an_atom_of_one_group_is_found),
    ],
    "checks": [
        ("fewest_tail_rows", 0, a_thin_tail_is_named),
        ("empty_tail", 1, a_rare_level_is_named),
        ("alone", OFF, a_far_value_is_named),
        ("hardly", 1e-9, a_sparse_end_is_named_in_a_tail),
        ("fewest_in_group", 0, tiny_groups_are_named),
        ("false_alarm", 10, chance_is_not_a_miss),
        ("share_gap", 0, a_slight_curve_in_many_rows_is_not_a_miss),
        ("false_runs", OFF, chance_is_not_runs),
        ("run_excess", 0, slight_dependence_in_many_rows_is_not_runs),
        ("heavy_shape", OFF, a_heavy_tail_is_named),
        ("heavy_rows", 0, a_heavy_tail_is_named),
    ],
    "inference": [
        ("pinned_share", 1, an_atom_of_one_group_is_found),
        ("fewest_beyond", 0, small_groups_get_chains_in_a_tail),
        ("rows_per_candidate", 0, a_selection_gets_chains_in_a_tail),
    ],
    "propagation": [("long_step", OFF, a_narrow_cell_converges)],
}


@cache
def holds(check):
    return check()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("package", "name", "without", "check"),
    [
        pytest.param(package, name, value, check, id=f"{package}.{name}={value:g}")
        for package, cases in CASES.items()
        for name, value, check in cases
    ],
)
def test_a_constant_is_needed(package, name, without, check):
    assert holds(check)
    with tuned(**({name: without} if package == "inference" else {package: {name: without}})):
        assert not check()


@pytest.mark.parametrize("package", ["calibration", "checks", "inference"])
def test_each_constant_of_a_packages_first_group_has_a_check(package):
    source = (ROOT / "staqr" / package / "constants.py").read_text()
    first_group = source.split("\n\n    # ")[1]
    assert set(re.findall(r"(?m)^    (\w+): ", first_group)) == {case[0] for case in CASES[package]}


@pytest.mark.slow
def test_knots_must_follow_a_skewed_column(monkeypatch):
    assert a_skewed_column_is_followed()
    monkeypatch.setattr("staqr.terms.constants.CROWDED", OFF)
    assert not a_skewed_column_is_followed()


@pytest.mark.slow
def test_the_fits_own_error_must_be_taken_out_of_the_scale(monkeypatch):
    assert small_groups_keep_their_effects_in_a_tail()
    monkeypatch.setattr(scale, "loo_inflation", lambda leverage, tau: 1.0)
    assert not small_groups_keep_their_effects_in_a_tail()
