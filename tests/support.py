"""Small data sets, and the two independent checks of a sampler: quadrature and Geweke's test."""

import os
import warnings
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import staqr
from staqr import api
from staqr.inference.constants import Constants as Tuning
from staqr.inference.options import Options
from staqr.io.maps.reading import read_maps
from staqr.model.build import Draft, Specification
from staqr.model.source import LocalTable
from staqr.numerics import cholmod
from staqr.numerics.diagnostics import ess_and_rhat
from staqr.posterior.likelihood import WorkingLikelihood
from staqr.posterior.quantile import QuantileFit
from staqr.sampler.constants import DEFAULTS
from staqr.sampler.problem import exact_problems
from staqr.sampler.state import Chain, first_state
from staqr.sampler.sweep import Sweep

ROOT = Path(__file__).parents[1]
MUNICH = "rentsqm ~ bath + kitchen + cheating + s(area) + s(yearc) + mrf(district)"
Z = 4.0  # Monte Carlo standard errors; a correct sampler exceeds it once in 16,000 comparisons
needs_cholmod = pytest.mark.skipif(
    not (cholmod.is_installed() or os.environ.get("CI")),
    reason="the extra cholmod is not installed",
)


def shared(name):
    """Return the path of reference material that the project may not ship."""
    path = ROOT.parent / "shared" / name
    if not path.exists():
        pytest.skip(f"{name} is not in ../shared")
    return path


def quick(formula, data, **options):
    """Fit briefly, for tests that are not about convergence."""
    defaults = {"draws": 100, "warmup": 100, "chains": 2, "seed": 1, "jobs": 1, "scale": "estimate"}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", staqr.ConvergenceWarning)
        return staqr.fit(formula, data, **{**defaults, "progress": False, **options})


def default(formula, data, **options):
    """Make the default call, seeded and in this process."""
    return staqr.fit(formula, data, **{"seed": 1, "jobs": 1, "progress": False, **options})


def unwarned(formula, data, **options):
    """Make the default call, for tests that are not about its warnings."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", staqr.StaqrWarning)
        return default(formula, data, **options)


def draft_of(formula, data, maps=None, **options):
    return Draft(Specification(formula, read_maps(maps), **options), LocalTable(data))


def model_of(formula, data, maps=None, **options):
    return draft_of(formula, data, maps, **options).model()


@contextmanager
def tuned(**changes):
    """Pass other constants to the fits within, as in ``tuned(checks={"bins": 3})``."""
    usual = getattr(api.Options, "keywords", {"constants": Tuning()})["constants"]
    constants = replace(
        usual,
        **{
            name: replace(getattr(usual, name), **value) if isinstance(value, dict) else value
            for name, value in changes.items()
        },
    )
    with patch.object(api, "Options", partial(Options, constants=constants)):
        yield


def lattice(side):
    cells = np.arange(side * side).reshape(side, side)
    steps = [(-1, 0), (1, 0), (0, -1), (0, 1)]
    return {
        int(cells[i, j]): [
            int(cells[i + a, j + b]) for a, b in steps if 0 <= i + a < side and 0 <= j + b < side
        ]
        for i in range(side)
        for j in range(side)
    }


def squares(side, gap=0.0):
    import geopandas
    import shapely

    x, y = np.divmod(np.arange(side * side), side)
    return geopandas.GeoDataFrame(geometry=shapely.box(x, y, x + 1 - gap, y + 1 - gap))


def toy(rows=200, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(
        {
            "x": rng.normal(size=rows),
            "z": rng.uniform(0, 3, rows),
            "g": rng.choice(["a", "b", "c"], rows),
            "region": rng.integers(0, 16, rows),
        }
    )
    signal = 1 + 2 * data.x + np.sin(2 * data.z) + 0.1 * data.region
    return data.assign(y=signal + rng.normal(0, 0.5, rows))


def check_loss(residual, tau):
    return residual * (tau - (residual < 0))


def laplace_noise(rng, tau, size):
    return rng.exponential(size=size) / tau - rng.exponential(size=size) / (1 - tau)


def laplace_cdf(x, tau):
    below = tau * np.exp((1 - tau) * np.minimum(x, 0))
    return np.where(x < 0, below, 1 - (1 - tau) * np.exp(-tau * np.maximum(x, 0)))


def standard_error(draws):
    """Of the mean of draws shaped (chain, draw, parameter). The bulk ESS of ranks could flatter
    a skewed quantity, so batch means have a say too."""
    chains, length, count = draws.shape
    batches = draws[:, : length // 25 * 25].reshape(chains * 25, -1, count).mean(axis=1)
    by_ess = draws.std(axis=(0, 1)) / np.sqrt(ess_and_rhat(draws)[0])
    return np.maximum(by_ess, batches.std(axis=0, ddof=1) / np.sqrt(len(batches)))


def assert_mean(draws, expected, error=0.0):
    draws = np.asarray(draws, dtype=float)
    draws = draws.reshape(*draws.shape[:2], -1)
    scores = (draws.mean(axis=(0, 1)) - expected) / np.hypot(standard_error(draws), error)
    assert np.abs(scores).max() < Z, f"z-scores {scores.round(1)}"


def assert_same_moments(first, second):
    """Compare the means and spreads of two runs' draws, shaped (chain, draw, ...)."""
    first, second = (np.reshape(np.asarray(x), (*x.shape[:2], -1)) for x in (first, second))
    centre = np.median(second, axis=(0, 1))
    for statistic in (lambda x: 1.0 * (x > centre), lambda x: np.abs(x - centre)):
        other = statistic(second)
        assert_mean(statistic(first), other.mean(axis=(0, 1)), standard_error(other))


def grid(*axes):
    """Return the points of a product grid of (low, high, count) axes, as rows."""
    return np.stack(np.meshgrid(*(np.linspace(*axis) for axis in axes)), -1).reshape(-1, len(axes))


def assert_matches_quadrature(draws, points, log_density):
    """Compare the first two moments of draws with those of a density on a grid."""
    mass = np.exp(log_density - log_density.max())
    mass /= mass.sum()
    edge = ((points == points.min(axis=0)) | (points == points.max(axis=0))).any(axis=1)
    assert mass[edge].sum() < 1e-4, "the grid is too narrow"
    mean = mass @ points
    draws = np.asarray(draws).reshape(*np.shape(draws)[:2], -1)
    assert_mean(draws, mean)
    assert_mean((draws - mean) ** 2, mass @ (points - mean) ** 2)


def make_problem(
    formula,
    data,
    tau=0.3,
    scale=None,
    maps=None,
    moves="gibbs",
    rates=1.0,
    constants=DEFAULTS,
    **options,
):
    """Build a problem whose priors are stated in unit 1, with an inverse gamma (6, 2) scale."""
    name = formula.split("~")[0].strip()
    values = stats.norm.ppf((np.arange(len(data)) + 0.5) / len(data))
    values *= 1.349 / stats.iqr(values)
    model = model_of(formula, data.assign(**{name: values}), maps, scale="estimate", **options)
    assert model.response.unit == pytest.approx(1)
    rows, prior = (model.response, model.rows.observed), None if scale else (6.0, 2.0)
    likelihood = WorkingLikelihood.plain(*rows, tau, scale or model.response.unit, prior)
    likelihood = replace(likelihood, rates=rates * likelihood.rates)
    return exact_problems(
        model, [QuantileFit(tau, "mcmc", likelihood)], moves, constants=constants
    )[0]


def joint_draws(problem, statistics, sweeps, seed=0):
    """Alternate the sampler's sweep with fresh data from the likelihood (Geweke, 2004).

    If the sweep leaves the posterior invariant, the parameters then follow their prior.
    """
    likelihood, rng = problem.likelihood, np.random.default_rng(seed)
    chain = Chain(problem, first_state(problem, seed, 0), warmup=500)
    sweep, values, kept = Sweep(chain), problem.likelihood.observed.values, []
    for _ in range(sweeps + 500):
        sweep()
        kept.append(statistics(chain))
        # From the coefficients, not the chain's residual, which is part of what is being tested.
        chain.recompute_residual()
        noise = chain.scale / likelihood.rates * laplace_noise(rng, likelihood.tau, len(values))
        values += noise - chain.residual
        chain.residual[:] = noise
    return np.array(kept[500:])[None]


def assert_follows_prior(draws, prior):
    """Compare the shares below the prior's quantiles. ``prior`` holds independent draws."""
    for probability in (0.1, 0.5, 0.9):
        cut = np.quantile(prior, probability, axis=0)
        share = (prior <= cut).mean(axis=0)
        assert_mean(draws <= cut, share, np.sqrt(share * (1 - share) / len(prior)) + 1e-9)


def inverse_gamma(rng, shape, scale, size):
    return scale / rng.gamma(shape, size=size)


def constrained_normal(rng, penalty, constraints, size):
    """Draw from exp(-x' K x / 2) on the null space of the constraints, by dense algebra."""
    from scipy.linalg import null_space

    basis = null_space(constraints)
    values, vectors = np.linalg.eigh(basis.T @ penalty @ basis)
    proper = values > 1e-9
    noise = rng.normal(size=(size, proper.sum())) / np.sqrt(values[proper])
    return noise @ (basis @ vectors[:, proper]).T
