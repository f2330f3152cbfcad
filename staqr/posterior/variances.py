"""The evidence as a function of some of the log variances, with the others held fixed."""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np
from scipy import sparse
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

    def curvature(self) -> Array:
        """Return minus the log evidence's second derivatives, by differences of its gradient."""
        slope, step = self.posterior.gradient[self.positions], constants.CURVATURE_STEP
        slopes = [self.at(step * axis, slope=True)[1] for axis in np.eye(len(slope))]
        return np.asarray((slope - np.array(slopes)) / step)

    def laplace_covariance(self) -> Array:
        """Return the inverse of the curvature, made positive definite."""
        curvature = self.curvature()
        values, vectors = np.linalg.eigh((curvature + curvature.T) / 2)
        return np.asarray(vectors / np.maximum(np.abs(values), constants.WIDEST**-2) @ vectors.T)


def slices(posterior: GaussianPosterior) -> list[Slice]:
    """Divide the log variances into sets that are taken to be independent."""
    prior = posterior.prior
    chosen: list[Slice] = [JointSlice(posterior, prior.joint)] if len(prior.joint) else []
    for part in prior.separate:
        chosen.append((PartSlice if part.small else LargePartSlice)(posterior, part))
    return chosen


class JointSlice(Slice):
    """Any variances, at the cost of factorising the whole model."""

    def at(self, offset: Array, *, slope: bool) -> tuple[float, Array]:
        moved = self.posterior.at(self.posterior.log_variances + self.among_all(offset))
        gradient = moved.gradient[self.positions] if slope else 0 * offset
        return moved.log_evidence - self.posterior.log_evidence, gradient


class LargePartSlice(JointSlice):
    """The variances of a part whose own block is too large to solve at every point."""

    def __init__(self, posterior: GaussianPosterior, part: Part) -> None:
        super().__init__(posterior, part.positions, bool(part.term._shaping))
        self._part = part

    def curvature(self) -> Array:
        """Use that block all the same, unless the rest of the model is far smaller."""
        if (
            len(self._part.ranks)
            > constants.BEYOND_BORDER * self.posterior.system.block.layout.border
        ):
            return super().curvature()
        return _exact_curvature(self.posterior, self._part)


def _exact_curvature(posterior: GaussianPosterior, part: Part) -> Array:
    """Differentiate the gradient, with ``K_i`` for the precision's slope in log variance ``i``.

    The part's deviation ``d`` and covariance ``S`` move, which adds ``tr(K_i S K_j S) / 2`` and
    ``d' K_i S K_j d`` to the second derivatives of the expected log prior.
    """
    ranks, centre = part.ranks, posterior.log_variances[part.variances]
    rows, columns = posterior.system.within(ranks, part.values)
    covariance = posterior.covariance_with(ranks)[ranks]
    deviation, step = (posterior.mean - posterior.prior.mean)[ranks], constants.CURVATURE_STEP
    products = covariance[rows, columns] + deviation[rows] * deviation[columns]
    ends = [
        [part.gradient(centre + sign * axis, products) for axis in step * np.eye(len(centre))]
        for sign in (-1, 1)
    ]
    slopes = [
        sparse.csr_array((values, (rows, columns)), covariance.shape)
        for values in part.precision_slopes(centre)
    ]
    times_covariance = np.array([slope @ covariance for slope in slopes])
    pulls = np.array([slope @ deviation for slope in slopes])
    flat, flipped = (
        m.reshape(len(slopes), -1) for m in (times_covariance, times_covariance.transpose(0, 2, 1))
    )
    return np.asarray(
        np.subtract(ends[0], ends[1]) / (2 * step)
        - flat @ flipped.T / 2
        - pulls @ covariance @ pulls.T
    )


class PartSlice(Slice):
    """One part's variances, from its own block of the posterior alone.

    Let ``d`` and ``S`` be the part's deviation from its prior mean and its covariance. If its
    precision grows by ``E``, then with ``A = I + S E`` these become ``A^-1 d`` and ``A^-1 S``. The
    log evidence rises by that of the prior's constants, less ``(log det A + d' E A^-1 d) / 2``.
    """

    def __init__(self, posterior: GaussianPosterior, part: Part) -> None:
        super().__init__(posterior, part.positions, bool(part.term._shaping))
        self.part, self._centre = part, posterior.log_variances[part.variances]
        self._precision, self._log_prior = part.evaluate(self._centre)
        self._rows, self._columns = posterior.system.within(part.ranks, part.values)
        self._identity = np.eye(len(part.ranks))

    def at(self, offset: Array, *, slope: bool) -> tuple[float, Array]:
        rows, columns, moments = self._rows, self._columns, self._moments
        growth, of_constants = self._growth(offset)
        factor, _, solved, _ = lapack.dgesv(
            self._identity + moments[:, 1:] @ growth, moments if slope else moments[:, :1]
        )
        deviation, log_determinant = solved[:, 0], np.log(np.abs(factor.diagonal())).sum()
        rise = of_constants - (log_determinant + moments[:, 0] @ growth @ deviation) / 2
        if not slope:
            return float(rise), 0 * offset
        products = solved[rows, columns + 1] + deviation[rows] * deviation[columns]
        return float(rise), self.part.gradient(self._centre + offset, products)

    def shrinkage(self, offset: Array) -> tuple[Array, Array]:
        """Return ``M = E A^-1`` and ``M d``.

        Whatever has the covariance ``b`` with the part loses ``b' M d`` of its mean at that offset,
        and ``b' M b`` of its variance.
        """
        growth, moments = self._growth(offset)[0], self._moments
        matrix = lapack.dgesv(self._identity + growth @ moments[:, 1:], growth)[2]
        return matrix, matrix @ moments[:, 0]

    def _growth(self, offset: Array) -> tuple[Array, float]:
        """Return ``E``, and the rise of the prior's constants."""
        precision, log_prior = self.part.evaluate(self._centre + offset)
        growth = np.zeros_like(self._identity)
        growth[self._rows, self._columns] = precision - self._precision
        return growth, log_prior - self._log_prior

    @cached_property
    def columns(self) -> Array:
        """The covariance of all coefficients with the part's."""
        return self.posterior.covariance_with(self.part.ranks)

    @cached_property
    def _moments(self) -> Array:
        """``d`` and ``S`` side by side."""
        posterior, ranks = self.posterior, self.part.ranks
        deviation = (posterior.mean - posterior.prior.mean)[ranks]
        return np.column_stack([deviation, self.columns[ranks]])
