"""Taking the error of the groups' shared effects out of a quantile.

That error adds noise of a known variance ``v`` to each row, which moves a tail quantile outwards,
and narrow rows more than wide ones. Adding as much again would move it about as far once more. So
the estimate is moved back by that second step, as in SIMEX (Cook and Stefanski, 1994). No noise is
simulated: on average it smooths the check loss by a normal kernel.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from staqr.calibration.centre import SharedGroups
from staqr.calibration.constants import Constants
from staqr.calibration.scale import CalibratedSolution
from staqr.calibration.sharpening import SmoothedFit, smoothed_again
from staqr.numerics.jit import Array
from staqr.partitions.sharded import kept, rowwise
from staqr.posterior.likelihood import WorkingLikelihood


class Deconvolved(NamedTuple):
    """The ``shift`` of the coefficients, and each row's ``influence`` on the shifted estimate."""

    shift: Array
    influence: Array


def deconvolved(
    fit: SmoothedFit, solution: CalibratedSolution, groups: SharedGroups, constants: Constants
) -> Deconvolved:
    """Return the step back. The estimate ``2 b(v) - b(2 v)`` has the same mixture of scores."""
    factor = groups.loading(solution.tau).value ** 2
    kernel = kept(_widened(fit.kernel_variance, groups.effects.variance, factor))
    noisier = smoothed_again(fit, kernel, solution, constants.deconvolution_steps)
    influence = _mixed_scores(solution.likelihood, fit.loo_residual, noisier.loo_residual, kernel)
    return Deconvolved(fit.shift - noisier.shift, kept(influence))


@rowwise
def _widened(kernel: Array, error_variance: Array, factor: float) -> Array:
    return np.asarray(kernel + factor * error_variance)


@rowwise
def _mixed_scores(
    likelihood: WorkingLikelihood, residual: Array, noisier_residual: Array, kernel: Array
) -> Array:
    smoothed = ndtr(-noisier_residual / np.sqrt(kernel))
    return np.asarray(likelihood.tau - 2.0 * (residual < 0) + smoothed)
