"""Summaries of partitions against those of all rows."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from staqr.partitions.constants import MOST_BINS
from staqr.partitions.labels import Labels
from staqr.partitions.merging import merged
from staqr.partitions.tally import Mean, Moments, Tally

LEVELS = np.linspace(0, 1, 41)
NUMBERS = st.lists(
    st.lists(st.floats(-1e6, 1e6) | st.integers(-2, 2).map(float), min_size=1, max_size=20),
    min_size=1,
    max_size=5,
)


@settings(max_examples=50)
@given(NUMBERS)
def test_small_partitions_give_numpys_quantiles_and_moments(parts):
    parts, every = [np.array(part) for part in parts], np.concatenate(parts)
    quantiles = merged([Tally.of(part) for part in parts]).quantiles(LEVELS)
    assert quantiles == pytest.approx(np.quantile(every, LEVELS), abs=1e-8)
    moments = merged([Moments.of(part) for part in parts])
    assert moments.means == pytest.approx(every.mean(), abs=1e-8)
    assert moments.squares == pytest.approx(every.var() * len(every), rel=1e-9, abs=1e-8)
    assert (moments.range.low, moments.range.high) == (every.min(), every.max())
    mean = merged([Mean(part.mean(), len(part)) for part in parts])
    assert mean.value == pytest.approx(every.mean(), abs=1e-8)


def test_whole_weights_are_copies():
    rng = np.random.default_rng(0)
    values, copies = rng.normal(size=50), rng.integers(1, 5, 50)
    expected = np.quantile(np.repeat(values, copies), LEVELS)
    assert Tally.of(values, 1.0 * copies).quantiles(LEVELS) == pytest.approx(expected)


@pytest.mark.parametrize(
    "shape",
    [lambda z: z, lambda z: 1e9 + z, lambda z: np.exp(3 * z), lambda z: np.where(z > 4, 1e300, z)],
    ids=["normal", "far from zero", "skewed", "far values"],
)
def test_a_long_tally_is_short_accurate_and_independent_of_the_order(shape):
    values = shape(np.random.default_rng(0).normal(size=300_000))
    first, second = (
        merged([merged([Tally.of(part)]) for part in np.array_split(order, count)])
        for order, count in [(values, 3), (np.sort(values), 17)]
    )
    assert len(first.lows) <= MOST_BINS
    assert np.array_equal([first.lows, first.highs], [second.lows, second.highs])
    assert (first.values[[0, -1]] == [values.min(), values.max()]).all()
    ranks = np.searchsorted(np.sort(values), first.quantiles(LEVELS[1:-1])) / len(values)
    assert np.abs(ranks - LEVELS[1:-1]).max() < 1e-4


@pytest.mark.parametrize(
    ("parts", "order"),
    [
        ([["b"], ["c", "a"], ["a"]], ["a", "b", "c"]),
        ([[10, 2], [3]], [2, 3, 10]),
        ([pd.Categorical(["low"], ["low", "high"]), ["high"]], ["low", "high"]),
        ([pd.Categorical(["1:2", "1:10"], ["1:2", "1:10"]), ["1:3"]], ["1:2", "1:3", "1:10"]),
    ],
)
def test_labels_have_the_order_that_they_would_in_one_table(parts, order):
    labels = merged([Labels.of(pd.Series(part)) for part in parts])
    assert list(labels.categories) == order
    assert labels.weights.sum() == sum(map(len, parts))
