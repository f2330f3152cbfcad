"""How well a model fits, by the working likelihood."""

import numpy as np
import pandas as pd

from staqr.model.model import Model
from staqr.numerics.jit import Array
from staqr.numerics.laplace import check_loss, log_survival
from staqr.results.predictor import Predictor
from staqr.sampler.run import Run


def scale_draws(run: Run) -> Array:
    """Return the scale as (tau, draw), in the order of a predictor's chunks."""
    return run.draws["scale"].reshape(-1, len(run.levels)).T


def log_likelihood(model: Model, run: Run, rows: slice, predictor: Array, scale: Array) -> Array:
    """Evaluate some rows' working likelihood at a predictor of shape (row, tau, draw)."""
    tau = np.array([level.tau for level in run.levels])[:, None]
    rates = np.column_stack([level.rates[rows] for level in run.levels])[..., None] / scale
    standard = (model.response.values[rows, None, None] - predictor) * rates
    result = np.log(tau * (1 - tau) * rates) - check_loss(standard, tau)
    sides = model.response.sides[rows]
    result[sides > 0] = log_survival(standard[sides > 0], tau)
    result[sides < 0] = log_survival(-standard[sides < 0], 1 - tau)
    return np.asarray(result)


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
