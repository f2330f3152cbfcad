"""Checks, before sampling, that the data determine what the priors leave free."""

import math
from collections.abc import Iterator, Sequence
from functools import cache, partial

import numpy as np
import pandas as pd

from staqr.errors import StaqrError, listing
from staqr.model import constants
from staqr.model.model import checked
from staqr.model.responses.observations import Observations
from staqr.model.span import Span
from staqr.numerics.design import Design
from staqr.numerics.jit import Array
from staqr.partitions.merging import count_marked
from staqr.partitions.sharded import gathered, kept, later, rowwise, summed
from staqr.partitions.tally import Range
from staqr.terms import Term

_CURE = (
    "Give a proper prior, such as terms=[staqr.terms.Linear(prior_covariance=100)], "
    "lasso(...) or s(x, order=1), or remove the column."
)


def require_identified(
    terms: Sequence[Term], designs: Sequence[Design], observed: Observations, n_rows: int
) -> None:
    """Refuse a model whose posterior would be improper."""
    names, n_bounded = _flat_names(terms), later(count_marked, observed.sides)
    _require_full_rank(names, _flat_gram(designs, terms), n_rows)
    if names and n_bounded() and undetermined(terms, designs, observed.exact):
        columns = kept(_flat_columns(designs, terms), 8.0 * n_rows * len(names))
        _require_overlap(names, columns, observed.sides, n_rows)


def completed(
    terms: Sequence[Term], frame: pd.DataFrame, observed: Observations, bounded: bool
) -> list[Term]:
    """Let each term free the directions that no other has. Some rows may be ``bounded``."""
    span, design = Span(terms, frame), cache(lambda position: _design(frame, terms[position]))

    def lacks(position: int, coefficients: Array) -> bool:
        if not span.lacks(effect := span.of_term(position, coefficients)):
            return False
        held = not bounded or _resisting(design(position), coefficients, observed.sides).all()
        return bool(held) and span.take(effect)

    return [term.completed(partial(lacks, k)) for k, term in enumerate(terms)]


@rowwise
def _design(frame: pd.DataFrame, term: Term) -> Design:
    return checked(term, term.design(frame), len(frame))


@summed
def _resisting(design: Design, coefficients: Array, sides: Array) -> Array:
    """Count the rows that keep an effect from growing without end, and those from falling."""
    effect = design.dot(coefficients)
    pushes = (sides * np.sign(effect))[effect != 0]
    return np.array([(pushes <= 0).sum(), (pushes >= 0).sum()])


def undetermined(terms: Sequence[Term], designs: Sequence[Design], chosen: Array) -> list[str]:
    """Name the directions under a flat prior that the ``chosen`` rows alone leave free."""
    names = _flat_names(terms)
    return _collinear(names, _flat_gram(designs, terms, chosen)) if names else []


def _collinear(names: Sequence[str], gram: Array) -> list[str]:
    lengths = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1.0))
    values, vectors = np.linalg.eigh(gram / lengths / lengths[:, None])
    shares = np.abs(vectors[:, values < constants.COLLINEAR]).max(axis=1, initial=0.0)
    return [name for name, share in zip(names, shares, strict=True) if share > 1e-4]


def _flat_names(terms: Sequence[Term]) -> list[str]:
    return [name for term in terms for name in term.flat_directions()]


def _flat_chunks(designs: Sequence[Design], terms: Sequence[Term], rows: Array) -> Iterator[Array]:
    """Yield the effects of the directions under a flat prior, as (row, direction)."""
    parts = [
        (*design.unsorted(), np.array(list(directions.values())).T)
        for term, design in zip(terms, designs, strict=True)
        if (directions := term.flat_directions())
    ]
    for chunk in np.array_split(rows, len(rows) // constants.CHUNK_ROWS + 1):
        effects = (matrix[index[chunk]] @ vectors for matrix, index, vectors in parts)
        yield np.hstack([np.empty((len(chunk), 0)), *effects])


@rowwise
def _flat_columns(designs: Sequence[Design], terms: Sequence[Term]) -> Array:
    return np.concatenate(list(_flat_chunks(designs, terms, np.arange(designs[0].entries().rows))))


@summed
def _flat_gram(
    designs: Sequence[Design], terms: Sequence[Term], chosen: Array | None = None
) -> Array:
    rows = np.arange(designs[0].entries().rows) if chosen is None else np.flatnonzero(chosen)
    return np.asarray(sum(part.T @ part for part in _flat_chunks(designs, terms, rows)))


def _require_full_rank(names: Sequence[str], gram: Array, n_rows: int) -> None:
    """Refuse columns that are collinear, and name a set that is."""
    if len(names) > n_rows:
        raise StaqrError(
            f"There are {len(names):,} coefficients under a flat prior but only {n_rows:,} "
            "complete rows. Use fewer columns, or put them in lasso() or ssvs()."
        )
    if not names:
        return
    lengths = np.sqrt(gram.diagonal())
    if not lengths.all():
        raise StaqrError(
            f"These columns are constant, so they cannot be told from the Intercept: "
            f"{listing(np.array(names)[lengths == 0])}. Remove them."
        )
    if involved := _collinear(names, gram):
        raise StaqrError(
            f"These are collinear: {listing(involved, 12)}. A flat prior cannot "
            "tell them apart: remove one, or give the linear terms a normal prior."
        )


def _require_overlap(names: Sequence[str], columns: Array, sides: Array, n_rows: int) -> None:
    """Refuse separation: a direction in which every bound gets easier to meet, without end.

    A linear programme looks for one on a few rows, and takes in those that contradict its answer.
    """
    span = Range.of(columns)
    signed = _signed(columns, np.maximum(np.abs(span.low), np.abs(span.high)), sides)
    costs = -_bounded_totals(signed, sides)
    chosen = _evenly(sides, constants.SEPARATION_ROWS / n_rows)
    while True:
        direction = gathered(partial(_easiest, costs), _limits(signed, sides, chosen))
        if direction is None:
            return
        margins = _margins(signed, sides, chosen, direction)
        if Range.of(margins).low > -1e-7:
            break
        chosen = kept(_with_worst(chosen, margins))
    involved = [name for name, size in zip(names, direction, strict=True) if abs(size) > 1e-6]
    raise StaqrError(
        f"The response is separated by {listing(involved, 12)}: larger coefficients always fit "
        f"better, so under a flat prior there is no posterior. {_CURE}"
    )


@rowwise
def _signed(columns: Array, sizes: Array, sides: Array) -> Array:
    return np.asarray(columns / sizes * np.where(sides < 0, -1.0, 1.0)[:, None])


@summed
def _bounded_totals(signed: Array, sides: Array) -> Array:
    return np.asarray(signed[sides != 0].sum(axis=0))


@rowwise
def _with_worst(chosen: Array, margins: Array) -> Array:
    return np.union1d(chosen, np.argsort(margins)[: constants.SEPARATION_ROWS // 10])


@rowwise
def _evenly(sides: Array, share: float) -> Array:
    return np.unique(np.linspace(0, len(sides) - 1, math.ceil(share * len(sides))).astype(np.int64))


@rowwise
def _limits(signed: Array, sides: Array, chosen: Array) -> Array:
    return np.concatenate([-signed[chosen], signed[chosen[sides[chosen] == 0]]])


def _easiest(costs: Array, limits: list[Array]) -> Array | None:
    from scipy.optimize import linprog

    matrix = np.concatenate(limits)
    best = linprog(costs, matrix, np.zeros(len(matrix)), bounds=(-1, 1))
    if not best.success:
        raise StaqrError(f"The check for separation failed ({best.message}). {_CURE}")
    return None if best.fun > -1e-5 else np.asarray(best.x)


@rowwise
def _margins(signed: Array, sides: Array, chosen: Array, direction: Array) -> Array:
    margins = signed @ direction
    margins = np.where(sides == 0, -np.abs(margins), margins)
    margins[chosen] = 0.0
    return margins
