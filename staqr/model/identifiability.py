"""Checks, before sampling, that the data determine what the priors leave free."""

import math
from collections.abc import Iterator, Sequence
from functools import cache, partial

import numpy as np
import pandas as pd

from staqr.errors import StaqrError, listing
from staqr.model.model import checked
from staqr.model.response import Response
from staqr.model.span import Span
from staqr.numerics.design import Design
from staqr.numerics.jit import Array
from staqr.partitions.parts import Parts
from staqr.partitions.tally import Range
from staqr.terms import Term

_TOLERANCE = 1e-12  # an eigenvalue of the correlation matrix; rounding leaves about 1e-15
_CHUNK = 8192
_FIRST_ROWS = 2000
_CURE = (
    "Give a proper prior, such as terms=[staqr.terms.Linear(prior_covariance=100)], "
    "lasso(...) or s(x, order=1), or remove the column."
)


def require_identified(
    terms: Sequence[Term], designs: Parts[Sequence[Design]], response: Parts[Response]
) -> None:
    """Refuse a model whose posterior would be improper."""

    def sums(own: Sequence[Design], sides: Array) -> tuple[Array, int, int]:
        return (
            _flat_gram(own, terms, np.ones(len(sides), bool)),
            len(sides),
            int(np.count_nonzero(sides)),
        )

    names, sides = _flat_names(terms), response.map(lambda own: own.sides)
    gram, rows, bounded = designs.total(sums, sides)
    _require_full_rank(names, gram, rows)
    if names and bounded and undetermined(terms, designs, sides.map(lambda own: own == 0)):
        columns = designs.map(_flat_columns, terms).kept(8.0 * rows * len(names))
        _require_overlap(names, columns, sides, rows)


def completed(
    terms: Sequence[Term], frame: Parts[pd.DataFrame], response: Parts[Response], bounded: bool
) -> list[Term]:
    """Let each term free the directions that no other has. Some rows may be ``bounded``."""
    span = Span(terms, frame)

    @cache
    def design(position: int) -> Parts[Design]:
        return frame.map(
            lambda own, term: checked(term, term.design(own), len(own)), terms[position]
        )

    def lacks(position: int, coefficients: Array) -> bool:
        if not span.lacks(effect := span.of_term(position, coefficients)):
            return False
        held = not bounded or design(position).total(_resisting, coefficients, response).all()
        return bool(held) and span.take(effect)

    return [term.completed(partial(lacks, k)) for k, term in enumerate(terms)]


def _resisting(design: Design, coefficients: Array, response: Response) -> Array:
    """Count the rows that keep an effect from growing without end, and those from falling."""
    effect = design.dot(coefficients)
    pushes = (response.sides * np.sign(effect))[effect != 0]
    return np.array([(pushes <= 0).sum(), (pushes >= 0).sum()])


def undetermined(
    terms: Sequence[Term], designs: Parts[Sequence[Design]], chosen: Parts[Array]
) -> list[str]:
    """Name the directions under a flat prior that the ``chosen`` rows alone leave free."""
    names = _flat_names(terms)
    return _collinear(names, designs.total(_flat_gram, terms, chosen)) if names else []


def _collinear(names: Sequence[str], gram: Array) -> list[str]:
    lengths = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1.0))
    values, vectors = np.linalg.eigh(gram / lengths / lengths[:, None])
    shares = np.abs(vectors[:, values < _TOLERANCE]).max(axis=1, initial=0.0)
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
    for own in np.array_split(rows, len(rows) // _CHUNK + 1):
        effects = (matrix[index[own]] @ vectors for matrix, index, vectors in parts)
        yield np.hstack([np.empty((len(own), 0)), *effects])


def _flat_columns(designs: Sequence[Design], terms: Sequence[Term]) -> Array:
    return np.concatenate(list(_flat_chunks(designs, terms, np.arange(designs[0].entries().rows))))


def _flat_gram(designs: Sequence[Design], terms: Sequence[Term], chosen: Array) -> Array:
    chunks = _flat_chunks(designs, terms, np.flatnonzero(chosen))
    return np.asarray(sum(part.T @ part for part in chunks))


def _require_full_rank(names: Sequence[str], gram: Array, rows: int) -> None:
    """Refuse columns that are collinear, and name a set that is."""
    if len(names) > rows:
        raise StaqrError(
            f"There are {len(names):,} coefficients under a flat prior but only {rows:,} "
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


def _require_overlap(
    names: Sequence[str], columns: Parts[Array], sides: Parts[Array], rows: int
) -> None:
    """Refuse separation: a direction in which every bound gets easier to meet, without end.

    A linear programme looks for one on a few rows, and takes in those that contradict its answer.
    """
    span = columns.total(Range.of)
    sizes = np.maximum(np.abs(span.low), np.abs(span.high))
    signed = columns.map(lambda own, at: own / sizes * np.where(at < 0, -1.0, 1.0)[:, None], sides)
    costs = -signed.total(lambda own, at: own[at != 0].sum(axis=0), sides)
    chosen = sides.map(_evenly, _FIRST_ROWS / rows)
    while True:
        direction = signed.gathered(partial(_easiest, costs), _limits, sides, chosen)
        if direction is None:
            return
        margins = signed.map(_margins, sides, chosen, direction)
        if margins.total(Range.of).low > -1e-7:
            break
        chosen = margins.map(
            lambda own, before: np.union1d(before, np.argsort(own)[:200]), chosen
        ).kept()
    involved = [name for name, size in zip(names, direction, strict=True) if abs(size) > 1e-6]
    raise StaqrError(
        f"The response is separated by {listing(involved, 12)}: larger coefficients always fit "
        f"better, so under a flat prior there is no posterior. {_CURE}"
    )


def _evenly(sides: Array, share: float) -> Array:
    return np.unique(np.linspace(0, len(sides) - 1, math.ceil(share * len(sides))).astype(np.int64))


def _limits(signed: Array, sides: Array, chosen: Array) -> Array:
    return np.concatenate([-signed[chosen], signed[chosen[sides[chosen] == 0]]])


def _easiest(costs: Array, limits: list[Array]) -> Array | None:
    from scipy.optimize import linprog

    matrix = np.concatenate(limits)
    best = linprog(costs, matrix, np.zeros(len(matrix)), bounds=(-1, 1))
    if not best.success:
        raise StaqrError(f"The check for separation failed ({best.message}). {_CURE}")
    return None if best.fun > -1e-5 else np.asarray(best.x)


def _margins(signed: Array, sides: Array, chosen: Array, direction: Array) -> Array:
    margins = signed @ direction
    margins = np.where(sides == 0, -np.abs(margins), margins)
    margins[chosen] = 0.0
    return margins
