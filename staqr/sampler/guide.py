"""What chains use of the posterior that expectation propagation found."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from staqr.model.response import Response
from staqr.numerics.jit import Array
from staqr.posterior.level import Level, Surrogate
from staqr.terms.contract import Term

_WIDER = 1.15  # than the posterior, whose tails are heavier than a normal's


@dataclass(frozen=True, eq=False)
class Guide:
    """The sites as ``residual ~ N(shift, 1 / weights)``, and normal proposals for the variances.

    ``proposals`` has for each term the mean of its log variances over a root of their covariance.
    """

    weights: Array
    shift: Array
    proposals: dict[int, Array]


def guides(level: Level, response: Response) -> Surrogate | None:
    """Return a level's surrogate with a site for each row, unless it says little of a chain."""
    found = level.surrogate
    if found is None or found.stand_ins or response.sides.any():
        return None
    if (copies := response.copies) is None:
        return found
    weights, slopes = found.weights * copies, found.slopes * copies
    return replace(found, weights=weights, slopes=slopes, variance=found.variance / copies)


def plan_guide(terms: Sequence[Term], response: Response, level: Level) -> Guide | None:
    """Prepare one level's guided moves, if it can have any."""
    if (found := guides(level, response)) is None:
        return None
    residual = found.left_out - found.variance * found.slopes
    return Guide(found.weights, residual - found.slopes / found.weights, _proposals(terms, found))


def priors_at(terms: Sequence[Term], precisions: Sequence[Any], found: Surrogate) -> list[Any]:
    """Return the terms' precisions at the surrogate's hyperparameters."""
    return [
        sparse.csr_array((term.precision(state), own.indices, own.indptr), own.shape)
        for term, own, state in zip(terms, precisions, found.states, strict=True)
    ]


def _proposals(terms: Sequence[Term], found: Surrogate) -> dict[int, Array]:
    pairs = zip(terms, found.states, strict=True)
    mean = np.log([state[name] for term, state in pairs for name in term.variances])
    covariance = np.zeros((len(mean), len(mean)))
    for table in found.ridges:
        shares, offsets = np.diff(table[:, 0]), (table[1:, 1:] + table[:-1, 1:]) / 2
        mean += shares @ offsets
        covariance += np.cov(offsets.T, aweights=shares, ddof=0)
    proposals, first = {}, 0
    for k, term in enumerate(terms):
        own = slice(first, first := first + len(term.variances))
        root = _WIDER * np.linalg.cholesky(covariance[own, own])
        proposals[k] = np.vstack([mean[own], root])
    return proposals
