"""Small quantile regressions on rows that come in groups, shrunk by what the groups can tell."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from staqr.numerics.jit import Array

_DOUBT = 0.5  # the largest prior standard deviation of a coefficient, in spreads of the target
_NEW = 1e-3  # share of a column's length that those before it must leave


def orthonormalising(matrix: Array) -> tuple[Array, Array]:
    """Map columns to ones of mean square one, each less those before it; say which were kept."""
    gram, transform, kept = matrix.T @ matrix / len(matrix), np.zeros((matrix.shape[1], 0)), []
    for k, unit in enumerate(np.eye(len(gram))):
        rest = unit - transform @ (transform.T @ gram[k])
        rest -= transform @ (transform.T @ (gram @ rest))
        if (square := rest @ gram @ rest) > _NEW**2 * gram[k, k]:
            transform = np.column_stack([transform, rest / np.sqrt(square)])
            kept.append(k)
    return transform, np.array(kept)


@dataclass(frozen=True, eq=False)
class Regression:
    """The ``coefficients``, each row's ``influence`` on them, and how they ``follow`` the target.

    ``bias`` times standard normal numbers draws the error that shrinking causes.
    """

    coefficients: Array
    influence: Array
    follow: Array
    bias: Array

    @classmethod
    def of(
        cls, matrix: Array, target: Array, weights: Array, tau: float, ridge: Array, groups: Array
    ) -> "Regression":
        """Minimise a smoothed check loss, plus a ``ridge`` relative to its curvature.

        The fit is drawn to the few groups in a tail, so the influences are those of the residuals
        that each of the ``groups`` would have if it were left out.
        """
        from scipy.optimize import minimize

        width = max(int(np.count_nonzero(weights)), 100) ** -0.4
        weights = weights / max(weights.sum(), 1e-300) / _bell(ndtri(tau))

        scales = (1 + ridge) ** -0.5  # which give every direction about the same curvature

        def loss(scaled: Array) -> tuple[float, Array]:
            coefficients = scales * scaled
            residual = target - matrix @ coefficients
            slopes = tau - ndtr(-residual / width)
            total = weights @ (residual * slopes + width * _bell(residual / width))
            pulled = ridge * coefficients
            return total + coefficients @ pulled / 2, scales * (
                pulled - (weights * slopes) @ matrix
            )

        found = (
            scales * minimize(loss, np.zeros(len(ridge)), jac=True, method="L-BFGS-B", tol=1e-10).x
        )
        residual, wide = target - matrix @ found, np.sqrt(width)  # a density needs a wider kernel
        left_out = residual
        for _ in range(2):
            curved = matrix.T * (weights * _bell(left_out / wide) / wide)
            inverse = np.linalg.inv(curved @ matrix + np.diag(ridge))
            influence = (weights * (tau - ndtr(-left_out / width)))[:, None] * matrix @ inverse
            pulls = pd.DataFrame(influence).groupby(groups).transform("sum").to_numpy()
            left_out = residual + (matrix * pulls).sum(axis=1)
        influence = (weights * (tau - (left_out < 0)))[:, None] * matrix @ inverse
        return cls(found, influence, inverse @ curved, inverse * ridge)


def prior_variances(estimates: Array, errors: Array, roughness: Array, blocks: Array) -> Array:
    """Make each block's inversely proportional to ``roughness``, by the likeliest factor.

    The ``estimates`` are taken as independent, with the variances ``errors``.
    """
    variances = np.full(len(estimates), _DOUBT**2)
    for block in np.unique(blocks[roughness > 0]):
        own = (blocks == block) & (roughness > 0)
        factors = np.geomspace(1e-6 * roughness[own].min(), _DOUBT**2 * roughness[own].max(), 60)
        options = np.minimum(factors[:, None] / roughness[own], _DOUBT**2)
        totals = options + errors[own]
        variances[own] = options[(np.log(totals) + estimates[own] ** 2 / totals).sum(1).argmin()]
    return variances


def outwards(tau: float, errors: Array) -> float:
    """Return the level to fit for ``tau`` to hold on new rows, given the coefficients' variances.

    With ``kappa`` coefficients for each independent row, a fit misses ``tau`` by about
    ``kappa (tau - 1/2)`` towards the median. The move is at most half the way to the end.
    """
    kappa = float(errors.sum() * _bell(ndtri(tau)) ** 2 / (tau * (1 - tau)))
    return float(np.clip(tau + kappa * (tau - 0.5), tau / 2, (1 + tau) / 2))


def clustered(influences: Array, clusters: Sequence[Array]) -> Array:
    """Return the covariance of the groups' summed influences, summed over the groupings."""
    sums = [pd.DataFrame(influences).groupby(codes).sum().to_numpy() for codes in clusters]
    return np.asarray(sum(np.atleast_2d(np.cov(own.T)) * len(own) for own in sums))


def _bell(z: Array) -> Array:
    return np.asarray(np.exp(-z * z / 2) / np.sqrt(2 * np.pi))
