"""Standard errors of linear coefficients that do not trust the working likelihood."""

import numpy as np

from staqr.errors import StaqrError
from staqr.model.model import Model
from staqr.numerics.jit import Array
from staqr.results.predictor import Predictor
from staqr.sampler.run import Run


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
        errors[k] = np.sqrt(level.tau * (1 - level.tau) * (rates**2 @ np.square(influence)))
    return errors
