"""The draws of variances are as good as independent ones, and stay with their coefficients."""

import numpy as np
import pandas as pd
import pytest

from staqr.numerics.variates import Random
from staqr.posterior.gaussian import GaussianPosterior
from staqr.posterior.system import System
from staqr.propagation.draws import draw
from staqr.propagation.profiles import offsets
from tests.support import unwarned

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def samples():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"id": np.repeat(np.arange(20), 8), "t": rng.normal(size=160)})
    a, b = rng.normal(size=(20, 2))[data.id].T
    data["y"] = 0.4 * a + 0.3 * b * data.t + rng.normal(size=160)
    fit = unwarned("y ~ t + (1 + t | id)", data, method="ep", draws=10)
    fitted = fit._run.approximations[0]
    mode = GaussianPosterior.of(System.of(fit._model), fitted)
    return fitted, [draw(mode, fitted, 1000, 32, Random.seeded(seed)) for seed in range(20)]


def test_a_bound_that_rests_on_several_variances_has_the_error_of_independent_draws(samples):
    fitted, drawn = samples
    assert len(fitted.profiles) == 3
    uniforms = np.random.default_rng(0).random((200_000, 3))
    exact = fitted.log_variances + offsets(fitted.profiles, uniforms, 3)
    bound = np.quantile(exact.sum(axis=1), 0.9)
    shares = np.array([np.mean(sample.log_variances.sum(axis=1) < bound) for sample in drawn])
    assert np.sqrt(np.mean((shares - 0.9) ** 2)) < 1.5 * np.sqrt(0.09 / 1000)


def test_a_draw_with_a_larger_variance_has_larger_effects(samples):
    sample = samples[1][0]
    sizes = np.log(sample.coefficients[:, 2:].reshape(1000, 20, 2).var(axis=1))
    for k in range(2):
        assert np.corrcoef(sizes[:, k], sample.log_variances[:, k])[0, 1] > 0.5
