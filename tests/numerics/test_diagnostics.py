import numpy as np
import pytest
from arviz_stats.base import array_stats
from scipy.signal import lfilter

from staqr.numerics.diagnostics import ess_and_rhat


@pytest.mark.parametrize(("chains", "length"), [(4, 500), (2, 101), (3, 12)])
def test_the_estimates_are_arvizs(chains, length):
    noise = np.random.default_rng(0).normal(size=(chains, length, 8))
    draws = np.stack(
        [lfilter([1], [1, -rho], noise[..., k]) for k, rho in enumerate([-0.6, 0, 0.5, 0.99] * 2)],
        axis=-1,
    )
    draws[..., 4] = draws[..., 4].round()
    draws[0, :, 5] *= 4
    draws[0, :, 6] += 3
    ess, rhat = ess_and_rhat(draws)
    np.testing.assert_allclose(ess, array_stats.ess(draws, chain_axis=0, draw_axis=1), rtol=1e-6)
    np.testing.assert_allclose(rhat, array_stats.rhat(draws, chain_axis=0, draw_axis=1), rtol=1e-6)


def test_a_constant_has_nothing_to_converge_and_stuck_chains_do_not_pass():
    draws = np.zeros((2, 50, 2))
    draws[1, :, 1] = 1
    ess, rhat = ess_and_rhat(draws)
    assert (ess[0], rhat[0]) == (100, 1)
    assert rhat[1] > 100
