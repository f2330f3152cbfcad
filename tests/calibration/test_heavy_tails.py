"""Few rows beyond a quantile are named in a heavy tail, and not in a light one."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from staqr.checks.heavy import pareto_shape
from staqr.partitions.tally import Tally
from tests.support import unwarned


def is_named(errors, tau, slope=1, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.random(800)
    data = pd.DataFrame({"x": x, "y": slope * x + errors(rng)})
    return "heavy tail" in str(unwarned("y ~ x", data, tau=tau, method="ep", draws=10))


@pytest.mark.parametrize("shape", [-0.5, 0, 0.4])
def test_the_shape_of_a_generalised_pareto_tail_is_recovered(shape):
    values = 7 + stats.genpareto.ppf((np.arange(20_000) + 0.5) / 20_000, shape)
    for sign in 1, -1:
        estimate = pareto_shape(Tally.of(sign * values), 0.2, upper=sign > 0)
        assert estimate == pytest.approx(shape, abs=0.03)


@pytest.mark.parametrize(
    ("sign", "tau", "named"),
    [(1, 0.99, True), (-1, 0.01, True), (1, 0.01, False), (1, 0.95, False)],
)
def test_only_a_far_quantile_on_the_heavy_side_is_named(sign, tau, named):
    assert is_named(lambda rng: sign * rng.pareto(1.5, 800), tau) == named


@pytest.mark.slow
def test_light_tails_and_the_stairs_of_a_count_are_not_named():
    for seed in range(5):
        assert not is_named(lambda rng: rng.exponential(size=800), 0.99, seed=seed)
        assert not is_named(lambda rng: rng.poisson(0.3, 800), 0.99, slope=0, seed=seed)
