"""What chains use of expectation propagation's posterior."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from staqr.model.response import Response
from staqr.numerics.jit import Array
from staqr.posterior.level import Level, Surrogate
from staqr.sampler.grouping import PlanInputs
from staqr.terms.contract import Term


@dataclass(frozen=True, eq=False)
class Guide:
    """The sites as ``residual ~ N(shift, 1 / site_precision)``, and proposals for the variances.

    ``proposals`` stacks, for each term, its log variances' mean on a root of their covariance.
    """

    site_precision: Array
    shift: Array
    proposals: dict[int, Array]


def guiding_surrogate(level: Level, response: Response) -> Surrogate | None:
    """Return the surrogate with a site for each row, if it approximates what a chain samples."""
    surrogate = level.surrogate
    if surrogate is None or surrogate.stand_ins or response.sides.any():
        return None
    if (copies := response.copies) is None:
        return surrogate
    precision, slopes = surrogate.weights * copies, surrogate.slopes * copies
    variance = surrogate.variance / copies
    return replace(surrogate, weights=precision, slopes=slopes, variance=variance)


def plan_guide(inputs: PlanInputs, level: Level) -> Guide | None:
    """Prepare one quantile's guided moves, if it can have any."""
    if (surrogate := guiding_surrogate(level, inputs.response)) is None:
        return None
    residual = surrogate.left_out - surrogate.variance * surrogate.slopes
    proposals = _proposals(inputs.terms, surrogate, inputs.constants.leap_widening)
    return Guide(surrogate.weights, residual - surrogate.slopes / surrogate.weights, proposals)


def _proposals(terms: Sequence[Term], surrogate: Surrogate, widening: float) -> dict[int, Array]:
    pairs = zip(terms, surrogate.states, strict=True)
    mean = np.log([state[name] for term, state in pairs for name in term.variances])
    covariance = np.zeros((len(mean), len(mean)))
    for table in surrogate.ridges:
        shares, offsets = np.diff(table[:, 0]), (table[1:, 1:] + table[:-1, 1:]) / 2
        mean += shares @ offsets
        covariance += np.cov(offsets.T, aweights=shares, ddof=0)
    proposals, first = {}, 0
    for k, term in enumerate(terms):
        place = slice(first, first := first + len(term.variances))
        root = widening * np.linalg.cholesky(covariance[place, place])
        proposals[k] = np.vstack([mean[place], root])
    return proposals
