"""How well a model fits, by the working likelihood."""

import numpy as np
import pandas as pd

from staqr.errors import StaqrError, warn
from staqr.model.model import Model
from staqr.numerics.jit import Array
from staqr.numerics.laplace import check_loss, log_survival
from staqr.results.predictor import Predictor
from staqr.sampler.run import Run

_RELIABLE_K = 0.7


def scale_draws(run: Run) -> Array:
    """Return the scale as (tau, draw), in the order of a predictor's chunks."""
    return run.draws["scale"].reshape(-1, len(run.levels)).T


def log_likelihood(model: Model, run: Run, rows: slice, predictor: Array, scale: Array) -> Array:
    """Evaluate some rows' working likelihood at a predictor of shape (row, tau, draw)."""
    tau = np.array([level.asymmetry for level in run.levels])[:, None]
    rates = np.column_stack([level.rates[rows] for level in run.levels])[..., None] / scale
    standard = (model.response.values[rows, None, None] - predictor) * rates
    result = np.log(tau * (1 - tau) * rates) - check_loss(standard, tau)
    sides = model.response.sides[rows]
    result[sides > 0] = log_survival(standard[sides > 0], tau)
    result[sides < 0] = log_survival(-standard[sides < 0], 1 - tau)
    weights = model.response.weights
    return np.asarray(result if weights is None else result * weights[rows, None, None])


def dic(model: Model, run: Run) -> pd.DataFrame:
    """Return twice the mean deviance less the deviance at the posterior mean, and its parts."""
    scale = scale_draws(run)
    mean, at_mean = np.zeros((2, len(run.levels)))
    for rows, draws in Predictor.of(model, run, model.frame).chunks():
        mean -= 2 * log_likelihood(model, run, rows, draws, scale).mean(axis=2).sum(axis=0)
        centre = draws.mean(axis=2, keepdims=True), scale.mean(axis=1, keepdims=True)
        at_mean -= 2 * log_likelihood(model, run, rows, *centre).sum(axis=(0, 2))
    columns = {"dic": 2 * mean - at_mean, "deviance": mean, "p_dic": mean - at_mean}
    return pd.DataFrame(columns, index=run.taus)


def loo(model: Model, run: Run) -> pd.DataFrame:
    """Estimate leave-one-out performance with ArviZ's Pareto-smoothed importance sampling."""
    from arviz_stats.base import array_stats
    from scipy.special import logsumexp

    scale = scale_draws(run)
    if scale.shape[1] < 100:
        raise StaqrError("Leave-one-out estimates need at least 100 draws. Use fit.extend().")
    left_out, within, shapes, predicted = np.zeros((4, len(model.data), len(run.levels)))
    for rows, draws in Predictor.of(model, run, model.frame).chunks():
        values = log_likelihood(model, run, rows, draws, scale)
        weights = np.full(values.shape, -np.log(scale.shape[1]))
        within[rows] = logsumexp(values + weights, axis=2)
        # Where the lowest draws are tied, as under selection, there is no tail to smooth.
        tied = (values == values.min(axis=2, keepdims=True)).mean(axis=2) > 0.02
        weights[tied] = -values[tied] - logsumexp(-values[tied], axis=1, keepdims=True)
        if not tied.all():
            weights[~tied], shapes[rows][~tied] = array_stats.psislw(values[~tied])
        left_out[rows] = logsumexp(values + weights, axis=2)
        predicted[rows] = (np.exp(weights) * draws).sum(axis=2)
    table = pd.DataFrame(index=run.taus)
    table["elpd_loo"], table["se"] = (
        left_out.sum(axis=0),
        left_out.std(axis=0) * len(left_out) ** 0.5,
    )
    table["p_loo"] = (within - left_out).sum(axis=0)
    if not model.response.sides.any():
        residuals = model.response.values[:, None] - predicted
        table["loss"] = np.average(
            check_loss(residuals, run.taus.to_numpy()), 0, model.response.weights
        )
    table["unreliable"] = (shapes > _RELIABLE_K).sum(axis=0)
    if worst := table["unreliable"].max():
        warn(
            f"{worst:,} of {len(left_out):,} rows have a Pareto k above {_RELIABLE_K}, so "
            "their leave-one-out estimates are unreliable. Use staqr.cross_validate."
        )
    return table
