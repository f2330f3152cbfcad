"""The screen's p-values are uniform if the effects add up, whatever else is wrong."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from staqr.calibration.units import Way
from staqr.search.pairs import Column, Kind, Pair
from staqr.search.screen import Scores, Screen, _cochran

ROWS = 1200


def pair_of(first, second):
    kinds = [Kind.NUMBER if values.dtype.kind == "f" else Kind.FACTOR for values in (first, second)]
    columns = zip("ab", kinds, (first, second), strict=True)
    return Pair(*(Column(n, k, frozenset(n), pd.Series(v), len(set(v))) for n, k, v in columns))


def share_passing(pair, draw_scores, ways=(), level=0.1):
    screen = Screen([pair], {}, ways)
    log_ps = [screen.log_p(pair, Scores(draw_scores()[:, None], np.ones(ROWS))) for _ in range(200)]
    return np.mean(np.exp(log_ps) < level)


def test_cochrans_q_is_the_gain_of_separate_regressions_over_a_common_one():
    rng = np.random.default_rng(0)
    classes, bins, scores = rng.integers(3, size=99), rng.integers(5, size=99), rng.normal(size=99)
    contrasts, sums, counts = rng.normal(size=(5, 2)), np.zeros((3, 5, 1)), np.zeros((3, 5))
    np.add.at(sums, (classes, bins, 0), scores)
    np.add.at(counts, (classes, bins), 1)
    dummies, columns = np.eye(3)[classes], contrasts[bins]
    separate = (dummies[:, :, None] * columns[:, None]).reshape(99, -1)
    left = [np.linalg.lstsq(np.hstack([dummies, x]), scores)[1][0] for x in (columns, separate)]
    (statistic,), df = _cochran([sums], counts, contrasts)
    assert (statistic[0], df) == (pytest.approx(left[0] - left[1]), 4)


@pytest.mark.parametrize("factor", [False, True])
def test_main_effects_that_the_model_lacks_raise_no_alarm_and_a_product_does(factor):
    rng = np.random.default_rng(0)
    x, z = rng.uniform(size=(2, ROWS))
    z = (4 * z).astype(int) if factor else z
    pair, most = pair_of(x, z), stats.binom.ppf(0.9999, 200, 0.1) / 200
    assert share_passing(pair, lambda: rng.normal(0.5 * x + 0.2 * z)) < most
    assert share_passing(pair, lambda: rng.normal(0.15 * stats.zscore(x) * stats.zscore(z))) > 0.8


def test_clusters_raise_no_alarm_if_they_are_named():
    rng, codes = np.random.default_rng(0), np.arange(ROWS) // 10
    pair = pair_of(*rng.uniform(size=(2, ROWS // 10))[:, codes])

    def draw():
        return (rng.normal(size=ROWS) + rng.normal(size=ROWS // 10)[codes]) / np.sqrt(2)

    assert share_passing(pair, draw) > 0.9
    assert share_passing(pair, draw, [Way("id", codes, ROWS // 10)]) < 0.15
