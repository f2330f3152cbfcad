"""A normal approximation to a small model's posterior, found without sampling.

It supplies the mass matrix of Hamiltonian moves and the centre about which rows are screened. Its
quality decides their speed and never their target.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import null_space

from staqr.numerics.design import Design
from staqr.numerics.jit import Array
from staqr.numerics.laplace import total_loss
from staqr.posterior.likelihood import WorkingLikelihood
from staqr.sampler.constants import Constants
from staqr.sampler.guide import Guide


class Stack:
    """Designs side by side, made dense a chunk of rows at a time."""

    def __init__(self, designs: Sequence[Design], chunk_rows: int) -> None:
        self._designs, self._chunk_rows = designs, chunk_rows
        self._matrices: list[Any] = [d.values if d.is_dense else d.distinct() for d in designs]
        self.size, self.n_rows = sum(design.size for design in designs), len(designs[0].index)

    def chunks(self) -> Iterator[tuple[slice, Array]]:
        """Yield rows and their entries as (column, row)."""
        for start in range(0, self.n_rows, self._chunk_rows):
            rows = slice(start, start + self._chunk_rows)
            parts = [
                m.take(d.index[rows], axis=1) if d.is_dense else m[d.index[rows]].toarray().T
                for d, m in zip(self._designs, self._matrices, strict=True)
            ]
            yield rows, parts[0] if len(parts) == 1 else np.concatenate(parts)

    def cross_products(self, precision: Array, amounts: Array) -> tuple[Array, Array]:
        """Return ``Z' diag(precision) Z`` and ``Z' amounts``."""
        gram, score = np.zeros((self.size, self.size)), np.zeros(self.size)
        for rows, part in self.chunks():
            gram += (part * precision[rows]) @ part.T
            score += part @ amounts[rows]
        return gram, score

    def spreads(self, root: Array) -> Array:
        """Return each row's posterior standard deviation, the length of ``root @ row``."""
        whitened = (root @ part for _, part in self.chunks())
        return np.concatenate([np.sqrt(np.einsum("ij,ij->j", part, part)) for part in whitened])

    def product(self, coefficients: Array) -> Array:
        """Return ``Z coefficients``."""
        result, ends = np.zeros(self.n_rows), np.cumsum([design.size for design in self._designs])
        for design, part in zip(self._designs, np.split(-coefficients, ends[:-1]), strict=True):
            design.subtract(part, result)
        return result


@dataclass(frozen=True, eq=False)
class Approximation:
    """The log likelihood is about ``score' d - d' curvature d / 2`` at ``centre + d``.

    ``root' root`` is the covariance of the posterior that goes with it, under the constraints.
    """

    centre: Array
    curvature: Array
    score: Array
    root: Array
    scale: float


class DensePrior(NamedTuple):
    """The normal prior of all coefficients, on the subspace where ``constraints @ x = 0``."""

    precision: Array
    mean: Array
    constraints: Array


def from_sites(stack: Stack, guide: Guide, scale: float, prior: DensePrior) -> Approximation:
    """Take over the approximation of expectation propagation."""
    curvature, score = stack.cross_products(guide.site_precision, guide.site_slope)
    root = _covariance_root(curvature + prior.precision, _free(prior.constraints))
    return Approximation(guide.mean, curvature, score, root, scale)


def _free(constraints: Array) -> Array:
    return np.asarray(null_space(constraints) if len(constraints) else np.eye(constraints.shape[1]))


def _covariance_root(precision: Array, free: Array) -> Array:
    return np.linalg.solve(np.linalg.cholesky(free.T @ precision @ free), free.T)


def approximate(
    stack: Stack, likelihood: WorkingLikelihood, prior: DensePrior, constants: Constants
) -> Approximation:
    """From least squares, take damped Newton steps on the check loss, smoothed less and less.

    Each row stays smoothed by its posterior spread, so the end point is close to the best normal
    approximation even where few rows inform a coefficient.
    """
    tau, rates = likelihood.taus, likelihood.rates
    fixed_scale = None if likelihood.scale_prior else likelihood.scale
    target, unit = likelihood.observed.values, likelihood.response.unit
    tamed = likelihood.observed.winsorised(unit)
    precision, mean, free = prior.precision, prior.mean, _free(prior.constraints)
    row_precision = (rates / unit) ** 2
    curvature, score = stack.cross_products(row_precision, row_precision * tamed)
    root = _covariance_root(curvature + precision, free)
    centre = root.T @ (root @ (score + precision @ mean))
    residual = target - stack.product(centre)
    smoothing = float(np.abs((residual - target + tamed) * rates).mean()) + 1e-6 * unit
    spreads, sample = np.zeros(stack.n_rows), slice(constants.chunk_rows)
    for step in range(constants.most_newton_steps):
        scale = fixed_scale or (total_loss(residual, rates, tau) + 1e-3 * unit) / stack.n_rows
        widths = constants.kernel_width * np.sqrt(spreads**2 + (smoothing / rates) ** 2)
        tilt = np.tanh(residual / widths / 2)  # a logistic kernel
        density = rates * (1 - tilt**2) / (4 * scale * widths)
        gram, score = stack.cross_products(density, rates * (tau - 0.5 + tilt / 2) / scale)
        curvature = (0.7 * gram + 0.3 * curvature) if step else gram + 1e-6 * curvature
        root = _covariance_root(curvature + precision, free)
        whitened = root @ (score - precision @ (centre - mean))
        move = stack.product(change := root.T @ whitened)
        typical_residual = float(np.median(np.abs(residual[sample] * rates[sample])))
        least = constants.least_smoothing * typical_residual / stack.n_rows**0.25 + 1e-6 * unit
        converged = smoothing < 2 * least and whitened @ whitened < constants.newton_decrement
        if converged or step == constants.most_newton_steps - 1:
            break
        length = float(np.sqrt(np.mean((move / widths) ** 2)))
        damping = 1 / max(1.0, length / constants.longest_newton_step)
        centre, residual = centre + damping * change, residual - damping * move
        decay = constants.smoothing_decay if damping == 1 else constants.damped_smoothing_decay
        smoothing = max(smoothing * decay, least)
        if stack.n_rows < constants.most_rows_with_spreads:
            spreads = stack.spreads(root)
    return Approximation(centre, curvature, score, root, scale)
