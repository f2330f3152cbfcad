"""The evidence as a function of some of the log variances, with the others held fixed."""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from staqr.numerics.jit import Array
from staqr.posterior import constants
from staqr.posterior.gaussian import GaussianPosterior
from staqr.posterior.prior import Part


class Slice(ABC):
    """The sites' evidence along the log variances at some ``positions``, around a ``posterior``.

    They are ``shaped`` if all but the first only share that one out along a curve.
    """

    def __init__(
        self, posterior: GaussianPosterior, positions: Array, shaped: bool = False
    ) -> None:
        self.posterior, self.positions, self.shaped = posterior, positions, shaped

    @abstractmethod
    def at(self, offset: Array, *, slope: bool) -> tuple[float, Array]:
        """Return the rise of the log evidence at an offset, and if asked its gradient there."""

    def among_all(self, offset: Array) -> Array:
        """Return an offset as one of all log variances."""
        whole = np.zeros(len(self.posterior.log_variances))
        whole[self.positions] = offset
        return whole

    def laplace_covariance(self) -> Array:
        """Return the inverse of the curvature, made positive definite."""
        slope, step = self.posterior.gradient[self.positions], constants.CURVATURE_STEP
        slopes = [self.at(step * axis, slope=True)[1] for axis in np.eye(len(slope))]
        curvature = (slope - np.array(slopes)) / step
        values, vectors = np.linalg.eigh((curvature + curvature.T) / 2)
        return np.asarray(vectors / np.maximum(np.abs(values), constants.WIDEST**-2) @ vectors.T)


def slices(posterior: GaussianPosterior) -> list[Slice]:
    """Divide the log variances into sets that are taken to be independent."""
    prior = posterior.prior
    chosen: list[Slice] = [JointSlice(posterior, prior.joint)] if len(prior.joint) else []
    for part in prior.separate:
        large = JointSlice(posterior, part.positions, bool(part.term._shaping))
        chosen.append(PartSlice(posterior, part) if part.small else large)
    return chosen


class JointSlice(Slice):
    """Any variances, at the cost of factorising the whole model."""

    def at(self, offset: Array, *, slope: bool) -> tuple[float, Array]:
        moved = self.posterior.at(self.posterior.log_variances + self.among_all(offset))
        gradient = moved.gradient[self.positions] if slope else 0 * offset
        return moved.log_evidence - self.posterior.log_evidence, gradient


class PartSlice(Slice):
    """One part's variances, from its own block of the posterior alone.

    Let ``d`` and ``S`` be the part's deviation from its prior mean and its covariance. If its
    precision grows by ``E``, then with ``A = I + S E`` these become ``A^-1 d`` and ``A^-1 S``. The
    log evidence rises by that of the prior's constants, less ``(log det A + d' E A^-1 d) / 2``.
    """

    def __init__(self, posterior: GaussianPosterior, part: Part) -> None:
        super().__init__(posterior, part.positions, bool(part.term._shaping))
        self._part, self._centre = part, posterior.log_variances[part.variances]
        self._precision, self._log_prior = part.evaluate(self._centre)
        self._rows, self._columns = posterior.system.within(part.ranks, part.values)
        self._identity = np.eye(len(part.ranks))

    def at(self, offset: Array, *, slope: bool) -> tuple[float, Array]:
        rows, columns, moments = self._rows, self._columns, self._moments
        precision, log_prior = self._part.evaluate(log_variances := self._centre + offset)
        growth = np.zeros_like(self._identity)
        growth[rows, columns] = precision - self._precision
        factor, _, solved, _ = lapack.dgesv(
            self._identity + moments[:, 1:] @ growth, moments if slope else moments[:, :1]
        )
        deviation, log_determinant = solved[:, 0], np.log(np.abs(factor.diagonal())).sum()
        rise = (
            log_prior - self._log_prior - (log_determinant + moments[:, 0] @ growth @ deviation) / 2
        )
        if not slope:
            return float(rise), 0 * offset
        products = solved[rows, columns + 1] + deviation[rows] * deviation[columns]
        return float(rise), self._part.gradient(log_variances, products)

    @cached_property
    def _moments(self) -> Array:
        """``d`` and ``S`` side by side."""
        posterior, ranks = self.posterior, self._part.ranks
        deviation = (posterior.mean - posterior.prior.mean)[ranks]
        return np.column_stack([deviation, posterior.covariance_of(ranks)])
