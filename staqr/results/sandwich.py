"""Standard errors of linear coefficients that do not trust the working likelihood."""

from typing import Any

import numpy as np
import pandas as pd

from staqr.errors import StaqrError, warn
from staqr.model.model import Model
from staqr.numerics.jit import Array
from staqr.results.criteria import log_likelihood, scale_draws
from staqr.results.predictor import Predictor
from staqr.sampler.run import Run

_BATCHES = 8


def coefficient_draws(model: Model, run: Run) -> Array:
    """Return the draws of the summary's coefficients as (draw, tau, coefficient)."""
    parts = [run.draws[term.name] for term in model.terms if term.tabulated]
    if not parts:
        raise StaqrError("This model has no linear coefficients.")
    return np.concatenate([part.reshape(-1, *part.shape[2:]) for part in parts], axis=-1)


def adjusted_errors(model: Model, run: Run) -> Array:
    """Return the sandwich errors of Yang, Wang and He (2016) as (tau, coefficient).

    The covariance is ``tau (1 - tau) / sigma^2 * S X'X S``, with ``S`` the posterior covariance.
    A row of ``X S`` is the covariance of its predictor with the coefficients, and in that form the
    formula extends to other terms and to a scale for each row.
    """
    if model.response.sides.any():
        raise StaqrError("Adjusted intervals need a continuous response that is not censored.")
    predictor, draws = Predictor.of(model, run, model.frame), coefficient_draws(model, run)
    draws = (draws - draws.mean(axis=0)) / max(len(draws) - 1, 1)
    errors = np.empty(draws.shape[1:])
    for k, level in enumerate(run.levels):
        influence = sum(
            design.dot(part[:, :, k].reshape(len(draws), -1).T @ draws[:, k])
            for design, part in zip(predictor.designs, predictor.draws, strict=True)
        )
        rates = level.rates / run.draws["scale"][:, :, k].mean()
        errors[k] = np.sqrt(
            level.asymmetry
            * (1 - level.asymmetry)
            * (model.response.weighted(rates**2) @ np.square(influence))
        )
    return errors


def clustered_errors(model: Model, run: Run, cluster: Any) -> Array:
    """Return the infinitesimal jackknife's errors (Ji, Lee and Rabe-Hesketh) as (tau, coefficient).

    A cluster's influence is the posterior covariance of its log likelihood with the coefficients.
    Squaring an estimate of it would add its Monte Carlo variance, which over thousands of clusters
    is not small. So each square is a product of estimates from different batches of draws.
    """
    codes, draws, scale = (
        _cluster_codes(model, cluster),
        coefficient_draws(model, run),
        scale_draws(run),
    )
    count, size = codes.max() + 1, len(draws) // _BATCHES
    if count < 2 or size < 10:
        raise StaqrError(f"This needs at least two clusters and {10 * _BATCHES} draws.")
    batches = (draws - draws.mean(axis=0))[: size * _BATCHES].reshape(
        _BATCHES, size, *draws.shape[1:]
    )
    influence = np.zeros((count, _BATCHES, *draws.shape[1:]))
    for rows, predictor in Predictor.of(model, run, model.frame).chunks():
        values = log_likelihood(model, run, rows, predictor, scale)
        values = (values - values.mean(axis=2, keepdims=True))[..., : size * _BATCHES]
        values = values.reshape(*values.shape[:2], _BATCHES, size)
        products = values.transpose(2, 1, 0, 3) @ batches.transpose(0, 2, 1, 3) / size
        np.add.at(influence, codes[rows], products.transpose(2, 0, 1, 3))
    influence -= influence.mean(axis=0)
    across = influence.sum(axis=1) ** 2 - (influence**2).sum(axis=1)
    variances = across.sum(axis=0) / (_BATCHES * (_BATCHES - 1)) * count / (count - 1)
    if (variances < 0).any():
        warn("Some cluster-robust intervals are NaN: there are too few draws. Use fit.extend().")
    return np.sqrt(np.where(variances < 0, np.nan, variances))


def _cluster_codes(model: Model, cluster: Any) -> Array:
    """Encode the fitted rows' clusters, given a column's name, a Series or one label for each."""
    if isinstance(cluster, str):
        if cluster not in model.data:
            raise StaqrError(
                f"The fit keeps only the columns that it uses, and {cluster!r} is not among them. "
                f"Pass the labels: cluster=data[{cluster!r}]."
            )
        cluster = model.data[cluster]
    if isinstance(cluster, pd.Series) and cluster.index.is_unique:
        cluster = cluster.reindex(model.data.index)
    if np.shape(cluster) != (len(model.data),) or pd.isna(cluster).any():
        raise StaqrError(
            f"cluster must have a label for each of the {len(model.data):,} fitted rows."
        )
    return np.asarray(pd.factorize(np.asarray(cluster))[0])
