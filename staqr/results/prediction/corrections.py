"""Ridge-penalised quantile regressions, with sandwich errors over groups of rows."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from staqr.numerics.jit import Array
from staqr.results.prediction import constants


def orthonormalising(matrix: Array) -> tuple[Array, Array]:
    """Return the Gram-Schmidt map to columns of mean square one, and the columns that it keeps."""
    gram, transform, kept = matrix.T @ matrix / len(matrix), np.zeros((matrix.shape[1], 0)), []
    for k, unit in enumerate(np.eye(len(gram))):
        rest = unit - transform @ (transform.T @ gram[k])
        rest -= transform @ (transform.T @ (gram @ rest))
        if (square := rest @ gram @ rest) > constants.LEAST_NEW_LENGTH**2 * gram[k, k]:
            transform = np.column_stack([transform, rest / np.sqrt(square)])
            kept.append(k)
    return transform, np.array(kept)


@dataclass(frozen=True, eq=False)
class Regression:
    """The ``coefficients`` and each row's ``influence`` on them.

    ``follow`` is their derivative in the target, as (coefficient, row).
    ``bias`` times standard normal numbers draws the error that shrinking causes.
    """

    coefficients: Array
    influence: Array
    follow: Array
    bias: Array

    @classmethod
    def of(
        cls,
        matrix: Array,
        target: Array,
        case_weights: Array,
        tau: float,
        ridge: Array,
        groups: Array,
    ) -> "Regression":
        """Minimise a smoothed check loss, plus a ``ridge`` relative to its curvature.

        The fit is drawn to the few groups in a tail, so the influences are those of the residuals
        that each of the ``groups`` would have if it were left out.
        """
        from scipy.optimize import minimize

        n_rows = max(int(np.count_nonzero(case_weights)), constants.FEWEST_KERNEL_ROWS)
        width = n_rows**-constants.KERNEL_RATE
        weights = case_weights / max(case_weights.sum(), 1e-300) / _normal_density(ndtri(tau))

        scales = (1 + ridge) ** -0.5  # which give every direction about the same curvature

        def loss(scaled: Array) -> tuple[float, Array]:
            coefficients = scales * scaled
            residual = target - matrix @ coefficients
            slopes = tau - ndtr(-residual / width)
            total = weights @ (residual * slopes + width * _normal_density(residual / width))
            pulled = ridge * coefficients
            gradient = scales * (pulled - (weights * slopes) @ matrix)
            return total + coefficients @ pulled / 2, gradient

        optimum = minimize(loss, np.zeros(len(ridge)), jac=True, method="L-BFGS-B", tol=1e-10)
        estimate = scales * optimum.x
        wide = np.sqrt(width)  # a density needs a wider kernel
        loo_residual = residual = target - matrix @ estimate
        for _ in range(2):
            curved = matrix.T * (weights * _normal_density(loo_residual / wide) / wide)
            inverse = np.linalg.inv(curved @ matrix + np.diag(ridge))
            influence = (weights * (tau - ndtr(-loo_residual / width)))[:, None] * matrix @ inverse
            pulls = pd.DataFrame(influence).groupby(groups).transform("sum").to_numpy()
            loo_residual = residual + (matrix * pulls).sum(axis=1)
        influence = (weights * (tau - (loo_residual < 0)))[:, None] * matrix @ inverse
        return cls(estimate, influence, inverse @ curved, inverse * ridge)


def prior_variances(estimates: Array, errors: Array, roughness: Array, blocks: Array) -> Array:
    """Return the prior variances ``c / roughness``, with each block's ``c`` by empirical Bayes.

    The ``estimates`` are taken as independent and normal, with the variances ``errors``.
    """
    largest = constants.LARGEST_PRIOR_SD**2
    variances = np.full(len(estimates), largest)
    for block in np.unique(blocks[roughness > 0]):
        rough = (blocks == block) & (roughness > 0)
        factors = np.geomspace(1e-6 * roughness[rough].min(), largest * roughness[rough].max(), 60)
        options = np.minimum(factors[:, None] / roughness[rough], largest)
        totals = options + errors[rough]
        deviances = (np.log(totals) + estimates[rough] ** 2 / totals).sum(axis=1)
        variances[rough] = options[deviances.argmin()]
    return variances


def outwards(tau: float, errors: Array) -> float:
    """Return the quantile to fit for ``tau`` to hold on new rows, from the estimates' variances.

    With ``kappa`` coefficients for each independent row, a fit misses ``tau`` by about
    ``kappa (tau - 1/2)`` towards the median. The move is at most half the way to the end.
    """
    kappa = float(errors.sum() * _normal_density(ndtri(tau)) ** 2 / (tau * (1 - tau)))
    return float(np.clip(tau + kappa * (tau - 0.5), tau / 2, (1 + tau) / 2))


def clustered(influences: Array, clusters: Sequence[Array]) -> Array:
    """Return the covariance of the groups' summed influences, summed over the groupings."""
    sums = [pd.DataFrame(influences).groupby(codes).sum().to_numpy() for codes in clusters]
    return np.asarray(sum(np.atleast_2d(np.cov(by_group.T)) * len(by_group) for by_group in sums))


def _normal_density(z: Array) -> Array:
    return np.asarray(np.exp(-z * z / 2) / np.sqrt(2 * np.pi))
