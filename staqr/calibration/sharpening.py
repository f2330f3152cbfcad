"""The estimate for rows whose spread is far below that of the others.

A posterior mean minimises the check loss smoothed by a normal kernel as wide as the posterior,
which moves it outwards. That is harmless while the kernel is about as wide as the sampling error.
One scale for all rows can make it many times that for the narrowest, so there the kernel is
narrowed step by step, and the fit follows.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from staqr.calibration.constants import Constants
from staqr.calibration.scale import CalibratedSolution
from staqr.numerics.jit import Array
from staqr.numerics.joint import JointDesign
from staqr.partitions.sharded import kept, later, rowwise, summed
from staqr.posterior.likelihood import WorkingLikelihood
from staqr.propagation.joint import residual_after


@dataclass(frozen=True, eq=False)
class SmoothedFit:
    """A fit whose loss is smoothed by each row's ``kernel_variance``, after so many ``steps``.

    ``shift`` leads to its coefficients from the posterior mean, in the system's order.
    """

    loo_residual: Array
    kernel_variance: Array
    shift: Array
    steps: int = 0


def sharpened(
    fit: SmoothedFit,
    sampling_variance: Array,
    free: Array,
    solution: CalibratedSolution,
    constants: Constants,
) -> SmoothedFit | None:
    """Narrow the ``free`` rows' kernels by one step; None if hardly any are too wide.

    The fit is then shifted until its smoothed scores ``Phi(residual / kernel)`` balance the prior
    as the posterior's did.
    """
    joint, rows = solution.propagation.joint, solution.propagation.rows
    limit = constants.wide_enough * constants.narrowing**0.5 if fit.steps else constants.too_wide
    if fit.steps == constants.most_narrowings or (
        _count_too_wide(fit.kernel_variance, sampling_variance, free, limit)
        < constants.few_too_wide * joint.model.n_rows
    ):
        return None
    kernel = kept(_narrower(fit.kernel_variance, sampling_variance, free, constants))
    balanced = kept(_smoothed_sign(rows.loo_residual, rows.cavity_variance))
    # More curvature than the narrower kernel will meet, so that no step overshoots.
    steeper = fit.kernel_variance, constants.narrowing
    residual, shift = _rebalanced(
        fit.loo_residual, fit.shift, kernel, balanced, steeper, solution, 4
    )
    return SmoothedFit(residual, kernel, shift, fit.steps + 1)


def smoothed_again(
    fit: SmoothedFit, kernel: Array, solution: CalibratedSolution, steps: int
) -> SmoothedFit:
    """Return the fit under a wider ``kernel``, whose loss is smooth enough for Newton's steps."""
    balanced = kept(_smoothed_sign(fit.loo_residual, fit.kernel_variance))
    start = fit.loo_residual, 0 * fit.shift
    residual, shift = _rebalanced(*start, kernel, balanced, (kernel, 1.0), solution, steps)
    return SmoothedFit(residual, kernel, fit.shift + shift, fit.steps)


def _rebalanced(
    residual: Array,
    shift: Array,
    kernel: Array,
    balanced: Array,
    curvature: tuple[Array, float],
    solution: CalibratedSolution,
    steps: int,
) -> tuple[Array, Array]:
    """Move the residuals and the shift until the smoothed scores sum as the ``balanced`` ones do.

    Newton's steps take a multiple of the ``curvature`` under some kernel. A part of the sites'
    keeps that definite where the rows have no density.
    """
    joint, posterior = solution.propagation.joint, solution.propagation.posterior
    system, design, likelihood = joint.system, joint.design, solution.likelihood
    gram, normal = later(_curvature, design, likelihood, residual, curvature[0]), None
    for _ in range(steps):
        score = _score(design, likelihood, _smoothed_sign(residual, kernel), balanced)
        normal = normal or system.normal(
            curvature[1] * gram() + 0.1 * posterior.sums.gram, posterior.precision
        )
        step = normal.solve(score - system.pull(posterior.precision, shift))
        shift, residual = shift + step, kept(residual_after(residual, design, step))
    return residual, shift


def kernel_density(residual: Array, variance: Array) -> Array:
    """Return the normal density of each residual, which is never quite zero."""
    standard = np.minimum(np.abs(residual) / np.sqrt(variance), 30.0)
    return np.asarray(np.exp(-(standard**2) / 2) / np.sqrt(2 * np.pi * variance))


@summed
def _count_too_wide(kernel: Array, sampling_variance: Array, free: Array, limit: float) -> int:
    return int(np.count_nonzero(free & (kernel > limit**2 * sampling_variance)))


@rowwise
def _narrower(kernel: Array, sampling_variance: Array, free: Array, constants: Constants) -> Array:
    wanted = constants.wide_enough**2 * sampling_variance
    return np.where(free, np.clip(wanted, kernel / constants.narrowing**2, kernel), kernel)


@rowwise
def _smoothed_sign(residual: Array, variance: Array) -> Array:
    return np.asarray(ndtr(residual / np.sqrt(variance)))


@summed
def _curvature(
    design: JointDesign, likelihood: WorkingLikelihood, residual: Array, kernel: Array
) -> Array:
    rates = likelihood.observed.weighted(likelihood.inverse_scales)
    return design.gram(rates * kernel_density(residual, kernel))


@summed
def _score(
    design: JointDesign, likelihood: WorkingLikelihood, signs: Array, balanced: Array
) -> Array:
    rates = likelihood.observed.weighted(likelihood.inverse_scales)
    return design.totals(rates * (signs - balanced))
