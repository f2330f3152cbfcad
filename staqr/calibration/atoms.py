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
    """The tied ``rows`` that hold their fit in place, and their total ``weight``.

    The quantile is ``in_atom`` if it may equal an atom's value in most of that atom's rows.
    """

    rows: Array
    weight: float
    in_atom: bool


def pinned(solution: Solution, ties: Ties, constants: Constants) -> Pinned:
    """Find the tied rows that touch their fit and make it far more precise than a density would."""
    rows, nothing = solution.propagation.rows, Pinned(_no_row(ties.rows), 0.0, False)
    if not ties.any:
        return nothing
    excesses = later(_excess_touching, ties.rows, rows, constants.touching)
    if isinstance(solution, CalibratedSolution):  # only then is there a precision to expect
        marks = _sharp(ties.rows, rows, solution.likelihood, solution.leverage, constants)
        count, weight = _count(kept(marks), ties.rows, solution.likelihood)
        if count >= constants.fewest_rows:
            return Pinned(marks, weight, bool((excesses() > 0).any()))
    return nothing._replace(in_atom=bool((excesses() > 0).any()))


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
def _count(marks: Array, ties: TiedRows, likelihood: WorkingLikelihood) -> tuple[float, float]:
    return float(ties.copies @ marks), float(likelihood.observed.weighted(1.0 * marks).sum())


@summed
def _excess_touching(ties: TiedRows, rows: RowPosterior, reach: float) -> Array:
    """Count by how many the rows of each atom that touch their fit exceed half of its rows."""
    touching = ties.touching(rows.residual, rows.variance, reach)
    return np.array([ties.copies[atom] @ (touching[atom] - 0.5) for atom in ties.atoms])
