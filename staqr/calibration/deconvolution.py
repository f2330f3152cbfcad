"""Taking the error of the groups' shared effects out of a quantile.

That error adds noise of a known variance ``v`` to each row, which moves a tail quantile outwards,
and narrow rows more than wide ones. Adding as much again would move it about as far once more. So
the estimate is moved back by that second step, as in SIMEX (Cook and Stefanski, 1994). No noise is
simulated: on average it smooths the check loss by a normal kernel.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from staqr.calibration.centre import SharedGroups
from staqr.calibration.constants import Constants
from staqr.calibration.scale import CalibratedSolution
from staqr.calibration.sharpening import SmoothedFit, smoothed_again
from staqr.numerics.jit import Array
from staqr.partitions.sharded import kept, rowwise


class Deconvolved(NamedTuple):
    """The ``shift`` of the coefficients, and each row's ``influence`` on the shifted estimate."""

    shift: Array
    influence: Array


def deconvolved(
    fit: SmoothedFit, solution: CalibratedSolution, groups: SharedGroups, constants: Constants
) -> Deconvolved:
    """Return the step back.

    The estimate ``2 b(v) - b(2 v)`` has the same mixture of scores, each over its density. The
    second density is lower by the root of the ratio of the residuals' variances.
    """
    factor = groups.loading(solution.tau).value ** 2
    kernel = kept(_widened(fit.kernel_variance, groups.effects.variance, factor))
    noisier = smoothed_again(fit, kernel, solution, constants.deconvolution_steps)
    first, second = (
        _scores(step.loo_residual, step.kernel_variance, solution.tau) for step in (fit, noisier)
    )
    influence = _mixed(first, second, math.sqrt(1 + groups.error_share))
    if solution.influence is not None:  # of rows that drop out, which gains as much as a score
        influence = solution.influence + influence - first
    return Deconvolved(fit.shift - noisier.shift, kept(influence))


@rowwise
def _widened(kernel: Array, error_variance: Array, factor: float) -> Array:
    return np.asarray(kernel + factor * error_variance)


@rowwise
def _scores(residual: Array, kernel: Array, tau: float) -> Array:
    return np.asarray(tau - ndtr(-residual / np.sqrt(kernel)))


@rowwise
def _mixed(first: Array, second: Array, density_ratio: float) -> Array:
    return np.asarray(2 * first - density_ratio * second)
