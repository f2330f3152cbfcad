"""Values that many rows share, and each row's chance of them.

A quantile that lies in an atom tells only that the atom spans its level. So the chances of lying
under an atom and of not lying over it are logistic regressions on the row's quantiles.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit, log_expit, ndtri_exp

from staqr.distribution import constants
from staqr.numerics.jit import Array


@dataclass(frozen=True, eq=False)
class Atoms:
    """The regressions' ``coefficients`` for ``P(y <= cut)`` at some ``cuts``.

    An atom lies between two cuts, unless it is an end of the response's range.
    """

    cuts: Array
    coefficients: Array

    @classmethod
    def of(cls, cuts: Array, responses: Array, weights: Array, rows: "Distances") -> "Atoms":
        """Fit the regressions."""
        fits = [_logistic(rows.to(cut), responses <= cut, weights) for cut in cuts]
        return cls(cuts, np.array(fits))

    def scores(self, rows: "Distances", level_scores: Array) -> Array:
        """Return the normal scores of the cuts as (row, cut), in keeping with the quantiles."""
        pairs = zip(self.cuts, self.coefficients, strict=True)
        logits = np.column_stack([rows.to(cut) @ coefficients for cut, coefficients in pairs])
        scores = np.sort(-np.sign(logits) * ndtri_exp(log_expit(-np.abs(logits))))
        passed = (rows.quantiles[:, None] <= self.cuts[:, None]).sum(axis=2)
        limits = np.concatenate([[-np.inf], level_scores, [np.inf]])
        margin = min(constants.LEAST_STEP, np.diff(level_scores).min() / 3)
        return np.asarray(scores.clip(limits[passed] + margin, limits[passed + 1] - margin))


@dataclass(frozen=True, eq=False)
class Distances:
    """Rows' ``quantiles``, measured in the response's ``unit`` and in the rows' ``spreads``."""

    quantiles: Array
    spreads: Array
    unit: float

    def to(self, cut: float) -> Array:
        """Return the regressors: a constant, and ``asinh`` of the distances from a cut."""
        distances = self.quantiles - cut
        both = np.arcsinh([distances / self.unit, distances / self.spreads[:, None]])
        return np.column_stack([np.ones(len(distances)), *both])


def _logistic(regressors: Array, outcomes: Array, weights: Array) -> Array:
    signs, total = np.where(outcomes, 1.0, -1.0), weights.sum()

    def loss(coefficients: Array) -> tuple[float, Array]:
        margins, pull = signs * (regressors @ coefficients), constants.RIDGE * coefficients
        slope = pull - (weights * signs * expit(-margins)) @ regressors
        return (pull @ coefficients / 2 - weights @ log_expit(margins)) / total, slope / total

    return np.asarray(minimize(loss, np.zeros(regressors.shape[1]), jac=True).x)
