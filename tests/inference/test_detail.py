"""Curves find the detail that the data hold, or the fit says that they have not."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter
from scipy.stats import norm

import staqr
from staqr import StaqrWarning
from tests.support import default, lattice, tuned, unwarned


def table(curve, rows=2000, noise=0.3, seed=0):
    rng = np.random.default_rng(seed)
    x, errors = rng.uniform(size=rows), rng.normal(size=rows)
    data = pd.DataFrame({"x": x, "g": rng.integers(0, 2, rows).astype(str), "errors": errors})
    data["truth"] = curve(data)
    return data.assign(y=data.truth + noise * errors)


def rmse(fit, truth, tau=0.5):
    return np.sqrt(np.mean((fit.predict()[tau] - truth) ** 2))


def covered(fit, truth, tau=0.5):
    lower, upper = fit.credible()
    return np.mean((lower[tau] <= truth) & (truth <= upper[tau]))


def knots(fit):
    return [int(count) for count in re.findall(r"of (\d+) knots", str(fit))]


def waves(data):
    return 0.6 * np.sin(150 * data.x)


def test_a_sharp_start_is_followed_without_roughening_the_rest():
    data = table(lambda d: 2 * np.exp(-60 * d.x) + d.x)
    adaptive, plain = (unwarned(f"y ~ s(x{o})", data) for o in ("", ", tension=False, knots=20"))
    assert rmse(adaptive, data.truth) < 0.7 * rmse(plain, data.truth)
    assert covered(adaptive, data.truth) > 0.85


def test_a_line_keeps_the_usual_knots():
    data = table(lambda d: d.x)
    assert knots(fit := default("y ~ s(x)", data)) == [20]
    assert rmse(fit, data.truth) < 0.025


@pytest.mark.slow
@pytest.mark.parametrize("right", ["s(x)", "s(x, cyclic=(0, 1))", "s(x, by=g)"])
def test_many_cycles_get_many_knots(right):
    data = table(lambda d: 0.6 * np.sin(48 * np.pi * d.x), 4000)
    fit = default(f"y ~ {right}", data, tau=[0.05, 0.5])
    assert knots(fit)[0] > 70
    assert covered(fit, data.truth) > 0.9
    assert covered(fit, data.truth + 0.3 * norm.ppf(0.05), 0.05) > 0.85


@pytest.mark.slow
def test_detail_that_only_the_spread_has_is_found():
    data = table(lambda d: d.x, 4000)
    spread = np.exp(0.7 * np.sin(70 * data.x))
    fit = default("y ~ s(x)", data.assign(y=data.x + spread * data.errors), tau=[0.5, 0.9])
    assert covered(fit, data.x + spread * norm.ppf(0.9), 0.9) > 0.85
    assert rmse(fit, data.x) < 0.06


@pytest.mark.slow
def test_what_all_categories_share_goes_to_the_common_curve():
    common, departures = knots(default("y ~ g + s(x) + s(x, by=g)", table(waves, 4000)))
    assert common > 70
    assert departures == 20


def test_a_few_far_outliers_get_no_knots_and_no_wide_band():
    data = table(lambda d: d.x, 1000).sort_values("x")
    data.iloc[-3:, [0, -1]] = [[1.5, 30], [2.0, -30], [2.1, 30]]
    fit = unwarned("y ~ s(x)", data, tau=[0.1, 0.5])
    lower, upper = fit.credible(pd.DataFrame({"x": [0.2, 0.5, 0.8]}))
    assert knots(fit) == [20]
    assert (upper - lower).max(axis=None) < 0.2


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{}, {"method": "mcmc"}, {"scale": 0.15, "method": "ep"}, {"scale": "estimate"}]
)
def test_no_method_takes_a_strong_cycle_for_noise(options):
    x = np.arange(200) / 200
    data = pd.DataFrame({"x": x, "truth": np.sin(100 * x)})
    data["y"] = data.truth + 0.3 * np.random.default_rng(1).normal(size=200)
    fit = unwarned("y ~ s(x, knots=90)", data, draws=200, **options)
    assert rmse(fit, data.truth) < 0.25


def test_knots_that_the_user_chose_are_kept_and_named_if_too_few():
    with pytest.warns(StaqrWarning, match=r"s\(x\): .* runs along x.* Its 20 knots may be too few"):
        assert knots(default("y ~ s(x, knots=20)", table(waves))) == [20]


def test_a_surface_says_that_it_lacks_knots():
    data = table(lambda d: 0, 3000).assign(z=np.random.default_rng(1).uniform(size=3000))
    data["y"] += np.sin(20 * data.x) * np.sin(20 * data.z)
    with pytest.warns(StaqrWarning, match=r"along x and z.* 5 x 5 knots may be too few"):
        default("y ~ te(x, z, knots=5)", data)


@pytest.mark.slow
@pytest.mark.parametrize("correlation", [0.5, 0.95])
def test_errors_that_go_together_are_named(correlation):
    noise = lfilter([1], [1, -correlation], np.random.default_rng(0).normal(size=1500))
    with pytest.warns(StaqrWarning, match="err together"):
        default("y ~ s(x)", pd.DataFrame({"x": np.arange(1500), "y": noise}))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["skewed", "counts", "weights"])
def test_independent_rows_show_no_runs(kind):
    said = ""
    for seed in range(12):
        data, rng = table(lambda d: np.sin(5 * d.x), 800, seed=seed), np.random.default_rng(seed)
        data["w"] = rng.lognormal(size=800) if kind == "weights" else 1
        if kind == "skewed":
            data["y"] = data.truth + np.exp(2 * data.x + data.errors)
        elif kind == "counts":
            data["y"] = np.random.default_rng(100 + seed).poisson(np.exp(2 + data.truth))
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            default("y ~ s(x)", data, tau=[0.1, 0.5], weights="w", method="ep")
        said += " ".join(str(warning.message) for warning in caught)
    assert "err together" not in said


@pytest.mark.slow
@pytest.mark.parametrize(
    ("changes", "curve"),
    [
        ({"saturated": 2.0}, lambda d: 6 * np.sin(36 * d.x)),
        ({"propagation": {"rough_start": 1e-4, "rougher_start": 1e-4}}, waves),
    ],
    ids=["saturation", "a rough start"],
)
def test_a_way_of_finding_detail_is_needed(changes, curve):
    data = table(curve, 600)
    usual = rmse(unwarned("y ~ s(x)", data), data.truth)
    with tuned(**changes, checks={"false_runs": 0.005 * ("saturated" not in changes)}):
        assert rmse(unwarned("y ~ s(x)", data), data.truth) > 1.3 * usual


@pytest.mark.parametrize(
    "right",
    ["year + s(x) + s(x, by=year)", "s(x) + s(x, by=year)", "year + mrf(r) + mrf(r, by=year)"],
)
def test_a_varying_coefficient_does_not_depend_on_its_columns_zero(right):
    rng = np.random.default_rng(0)
    data = table(lambda d: d.x, 600).assign(year=rng.integers(0, 9, 600))
    data["r"] = (9 * data.x).astype(int)
    data["y"] += 0.1 * np.sin(3 * data.x) * data.year
    near, far = (
        default(f"y ~ {right}", data.assign(year=data.year + first), maps={"r": lattice(3)})
        for first in (0, 2010)
    )
    np.testing.assert_allclose(near.predict(), far.predict(), atol=2e-3)
    name = right.split(" + ")[-2]
    np.testing.assert_allclose(
        *(fit.effect(f"{name}:year")["mean"] for fit in (near, far)), atol=1e-3
    )
    assert f"{name} is the effect at year = {data.year.mean() + 2010:.6g}, its mean" in str(far)


def test_a_period_that_joins_two_values_is_named():
    data = table(lambda d: 0, 300).assign(month=np.arange(300) % 12 + 1)
    with pytest.warns(StaqrWarning, match=r"makes 1 and 12 one point.* cyclic=\(1, 13\)"):
        default("y ~ s(month, cyclic=(1, 12))", data)
    default("y ~ s(month, cyclic=(1, 13))", data)


@pytest.mark.slow
def test_a_grown_curve_is_saved_whole(tmp_path):
    fit = default("y ~ g + s(x)", data := table(waves))
    fit.save(tmp_path / "fit.nc")
    loaded = staqr.load(tmp_path / "fit.nc")
    assert knots(loaded) == knots(fit) != [20]
    pd.testing.assert_frame_equal(*(f.extend(50).credible(data)[0] for f in (fit, loaded)))


def test_a_cycle_of_three_knots_is_followed():
    cycle = 3 * np.sin(np.arange(240) * np.pi / 6)
    data = pd.DataFrame({"x": range(240), "y": cycle + np.random.default_rng(0).normal(size=240)})
    assert np.std(unwarned("y ~ s(x)", data).predict()[0.5] - cycle) < 0.8


@pytest.mark.slow
def test_a_numbers_zero_is_free_beside_any_term_that_has_the_curve():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.random((400, 3)), columns=["x", "z", "t"])
    data["y"] = np.sin(6 * data.x) * data.t + 0.3 * rng.normal(size=400)
    formula = "y ~ t + te(x, z, knots=5) + s(x, by=t)"
    near, far = (unwarned(formula, data.assign(t=data.t + zero)).predict() for zero in (0, 2000))
    np.testing.assert_allclose(near, far, atol=0.02)
