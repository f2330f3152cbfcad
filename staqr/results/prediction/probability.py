"""Probabilities of a binary response."""

from collections.abc import Iterable

import numpy as np

from staqr.numerics.jit import Array
from staqr.numerics.laplace import log_survival
from staqr.posterior.run import Run
from staqr.results.prediction.predictor import Predictor


def probability_of_one(predictor: Predictor, run: Run) -> Array:
    """Use Kordas's (2006) method over several levels, and the working likelihood at one."""
    if len(run.levels) > 1:
        return between_levels(predictor.mean(), run.taus)
    tau, scale = run.levels[0].tau, run.draws["scale"].ravel()
    logarithms = (log_survival(-draws[:, 0] / scale, tau) for _, draws in predictor.chunks())
    return np.concatenate([np.exp(part).mean(axis=1) for part in logarithms])


def between_levels(quantiles: Array, taus: Iterable[float]) -> Array:
    """Find the two levels between which the latent quantile passes zero, and take their middle."""
    edges, negative = np.array([0.0, *taus, 1.0]), (quantiles < 0).sum(axis=1)
    return np.asarray(1 - (edges[negative] + edges[negative + 1]) / 2)
