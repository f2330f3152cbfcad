"""Quantiles that sit on tied responses."""

from typing import NamedTuple

import numpy as np

from staqr.calibration.constants import Constants
from staqr.calibration.scale import CalibratedSolution, expected_leverage
from staqr.calibration.ties import TiedRows, Ties
from staqr.numerics.jit import Array
from staqr.partitions.sharded import kept, later, rowwise, summed
from staqr.posterior.likelihood import WorkingLikelihood
from staqr.propagation.sites import RowPosterior
from staqr.propagation.solution import Solution


class Pinned(NamedTuple):
    """The tied ``rows`` that hold their fit in place.

    The quantile is ``in_atom`` if those are many, or if it may equal an atom's value in most of
    that atom's rows. It is ``inside`` if that holds without the least and the greatest response.
    """

    rows: Array
    in_atom: bool = False
    inside: bool = False


def pinned(solution: Solution, ties: Ties, many: float, constants: Constants) -> Pinned:
    """Find the tied rows that touch their fit and make it far more precise than a density would.

    They are ``many`` from that weight.
    """
    rows, marks, weights = solution.propagation.rows, _no_row(ties.rows), np.zeros(2)
    if not ties.any:
        return Pinned(marks)
    edges = ties.support.low, ties.support.high
    excesses = later(_excess_touching, ties.rows, rows, constants.touching)
    if isinstance(solution, CalibratedSolution):  # only then is there a precision to expect
        sharp = _sharp(ties.rows, rows, solution.likelihood, solution.leverage, constants)
        count, of_sharp = _count(kept(sharp), ties.rows, solution.likelihood, edges)
        if count >= constants.fewest_rows:
            marks, weights = sharp, of_sharp
    else:  # no prediction is stopped at an edge
        edges = -np.inf, np.inf
    touched = np.array(ties.atoms)[excesses() > 0]
    inside = weights[1] > many or not np.isin(touched, edges).all()
    return Pinned(marks, bool(weights[0] > many or len(touched)), bool(inside))


@rowwise
def _no_row(ties: TiedRows) -> Array:
    return np.zeros_like(ties.tied)


@rowwise
def _sharp(
    ties: TiedRows,
    rows: RowPosterior,
    likelihood: WorkingLikelihood,
    leverage: Array,
    constants: Constants,
) -> Array:
    precision_ratio = leverage / expected_leverage(likelihood, rows.variance)
    touching = ties.touching(rows.residual, rows.variance, constants.touching)
    return np.asarray(touching & (precision_ratio > constants.sharper))


@summed
def _count(
    marks: Array, ties: TiedRows, likelihood: WorkingLikelihood, edges: tuple[float, float]
) -> tuple[float, Array]:
    """Return the marked rows' number; and their weight, with and without those on the edges."""
    weights = likelihood.observed.weighted(1.0 * marks)
    inner = weights[~np.isin(likelihood.observed.values, edges)]
    return float(ties.copies @ marks), np.array([weights.sum(), inner.sum()])


@summed
def _excess_touching(ties: TiedRows, rows: RowPosterior, reach: float) -> Array:
    """Count by how many the rows of each atom that touch their fit exceed half of its rows."""
    touching = ties.touching(rows.residual, rows.variance, reach)
    return np.array([ties.copies[atom] @ (touching[atom] - 0.5) for atom in ties.atoms])
