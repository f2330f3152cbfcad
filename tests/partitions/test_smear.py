import numpy as np
import pytest
from scipy.optimize import brentq

from staqr.partitions.smear import Smear

LEVELS = np.array([0.03, 0.3, 0.5, 0.9])


def smear(values, widths, weights, centre=0.0):
    return Smear.of(values, widths, weights, len(values), centre, 1e-6)


def test_quantiles_are_those_of_the_mixture_of_uniform_distributions():
    rng = np.random.default_rng(0)
    values, weights = rng.poisson(2, 5000) - 2.0, rng.uniform(0.1, 2, 5000) * np.tile([1, 9], 2500)
    values[1::2] += 0.3
    widths = rng.choice([1.0, 0.7, 3.0], 5000)

    def excess(x, share):
        return np.average(np.clip((x - values) / widths + 0.5, 0, 1), weights=weights) - share

    expected = [brentq(excess, -9, 9, (share,)) for share in (4999 * LEVELS + 0.5) / 5000]
    assert smear(values, widths, weights).quantiles(LEVELS) == pytest.approx(expected, abs=2e-3)


@pytest.mark.parametrize("width", [0, 1e-13])
def test_without_widths_it_interpolates_between_rows(width):
    values = 50 + np.random.default_rng(1).normal(size=25)
    quantiles = smear(values, np.full(25, width), np.ones(25), centre=50).quantiles(LEVELS)
    assert quantiles == pytest.approx(
        np.quantile(values, LEVELS), abs=0.02
    )  # a cell at two sd is 0.03


def test_partitions_add_up_and_far_values_do_no_harm():
    values = np.append(np.random.default_rng(2).normal(size=500).round(1), [1e305, -1e305])
    rows = np.array([values, np.where(np.abs(values) > 9, 1e305, 0.1), np.ones(502)])
    quantiles = (smear(*rows[:, 200:]) + smear(*rows[:, :200])).quantiles(LEVELS)
    assert quantiles == pytest.approx(smear(*rows).quantiles(LEVELS), abs=1e-9)
    assert quantiles == pytest.approx(np.quantile(values, LEVELS), abs=0.05)
