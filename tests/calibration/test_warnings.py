"""What a calibrated fit says when the data cannot carry the model."""

import numpy as np
import pandas as pd
import pytest

from staqr import StaqrWarning
from tests.support import default, toy, unwarned

DATA = toy(600)
RIGHT = "y ~ x + s(z) + region"


@pytest.mark.slow
def test_a_right_model_on_enough_rows_says_nothing():
    for seed in range(10):  # any warning is an error
        assert "misses" not in str(default(RIGHT, toy(600, seed), tau=[0.05, 0.5, 0.95]))


def test_a_tail_with_too_few_rows_warns_and_still_gives_numbers():
    with pytest.warns(StaqrWarning, match=r"Fewer than 5 of the 50 rows .* tau = 0.01:"):
        fit = default("y ~ x", toy(50), tau=[0.01, 0.5])
    assert np.isfinite(fit.summary()).all(axis=None)
    assert fit.calibration().share[0.01] <= 0.04


@pytest.mark.parametrize("method", ["ep", "mcmc"])
@pytest.mark.parametrize("label", ["a first", "last"])
def test_a_level_with_one_row_is_named_and_stays_near_it(label, method):
    data = DATA.assign(g=DATA.g.mask(DATA.index == 0, label))
    with pytest.warns(StaqrWarning, match=rf"g = {label} \(1 row\) at tau = 0.95"):
        fit = default(f"{RIGHT} + g", data, tau=0.95, method=method)
    assert 0 < fit.predict().iloc[0, 0] - data.y[0] < 2  # four times the noise
    assert f"g = {label}" in str(fit)


def test_a_rare_cell_of_an_interaction_and_a_rare_dummy_are_named():
    data = DATA.assign(h=np.where((DATA.g != "a") & (DATA.x > 0) | (DATA.index < 8), "p", "q"))
    with pytest.warns(StaqrWarning, match=r"g = a and h = p \(\d rows?\)"):
        default(f"{RIGHT} + g * h", data, tau=0.9)
    with pytest.warns(StaqrWarning, match=r"for rare \(3 rows\)"):
        default(f"{RIGHT} + rare", DATA.assign(rare=1.0 * (DATA.index < 3)), tau=0.9)


@pytest.mark.parametrize("method", ["ep", "mcmc"])
def test_a_missing_curve_is_found_along_its_column(method):
    with pytest.warns(StaqrWarning, match="misses its level .* rows with z from"):
        default("y ~ x + z + region", DATA, method=method)


def test_a_limit_that_no_row_reaches_is_named():
    data = DATA.assign(price=np.minimum(np.exp(DATA.y), 80))
    with pytest.warns(StaqrWarning, match="no row reaches the high limit 80.* left side"):
        default("log(price) ~ x + s(z) + region", data.query("x < 0"), censored=(None, 80))


def test_weights_that_sum_to_one_are_sampling_weights_with_a_warning():
    with pytest.warns(StaqrWarning, match="sums to 1 over 600 rows.* sampling weights"):
        fit = default(RIGHT, DATA.assign(w=1 / 600), weights="w", tau=0.9)
    pd.testing.assert_frame_equal(fit.summary(), default(RIGHT, DATA, tau=0.9).summary(), rtol=0.01)


def test_large_whole_weights_of_distinct_rows_ask_what_they_are():
    data = DATA.assign(w=np.arange(600) % 50 + 100)
    with pytest.warns(StaqrWarning) as caught:
        default(RIGHT, data, weights="w")
    assert "taken as copies" in str(caught[0].message)


@pytest.mark.slow
def test_heavy_censoring_is_no_miss():
    for seed in range(12):
        x, z, noise = np.random.default_rng(seed).normal(size=(3, 1500))
        data = pd.DataFrame({"x": x, "z": z, "y": 0.25 * x + 0.3 * z + noise})
        assert "misses" not in str(unwarned("y ~ x + z", data, censored=(None, -0.5)))


def test_rounding_that_is_coarser_than_the_fit_is_named_and_leaves_the_interval_wide():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.integers(0, 2, 40_000), "y": rng.normal(size=40_000).round(1)})
    with pytest.warns(StaqrWarning, match="rounding is coarse"):
        fit = default("y ~ x", data)
    assert fit.summary().sd.iloc[1] == pytest.approx(1.2533 * 2 / 200, rel=0.25)
