"""Checks, before sampling, that the data determine what the priors leave free."""

from collections.abc import Iterator, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.linalg import orth

from staqr.errors import StaqrError, listing
from staqr.model.model import checked
from staqr.model.response import Response
from staqr.numerics.design import Design
from staqr.numerics.jit import Array
from staqr.numerics.variates import Random
from staqr.terms import Term

_TOLERANCE = 1e-12  # an eigenvalue of the correlation matrix; rounding leaves about 1e-15
_CHUNK = 8192
_CURE = (
    "Give a proper prior, such as terms=[staqr.terms.Linear(prior_covariance=100)], "
    "lasso(...) or s(x, order=1), or remove the column."
)


def require_identified(
    terms: Sequence[Term], designs: Sequence[Design], response: Response
) -> None:
    """Refuse a model whose posterior would be improper."""
    names, gram = _flat_gram(terms, designs, np.arange(len(response.values)))
    _require_full_rank(names, gram, len(response.values))
    if names and response.sides.any():
        _require_overlap(names, _flat_columns(terms, designs), response.sides)


def completed(terms: Sequence[Term], frame: pd.DataFrame, response: Response) -> list[Term]:
    """Let each term free the directions that no other has."""
    span = Span(terms, frame)

    def lacks(position: int, coefficients: Array) -> bool:
        effect = span.designs[position].dot(coefficients)
        pushes = (response.sides * np.sign(effect))[effect != 0]
        bounded = not ((pushes > 0).all() or (pushes < 0).all())
        return bounded and span.take(effect)

    return [term.completed(partial(lacks, k)) for k, term in enumerate(terms)]


class Span:
    """The effects of all columns and of all directions under a flat prior, found when needed.

    Columns under a learned prior count only if they may be ``shrunk``.
    """

    def __init__(self, terms: Sequence[Term], frame: pd.DataFrame, shrunk: bool = True) -> None:
        self._terms, self._frame, self._shrunk = terms, frame, shrunk
        self._taken: Any = sparse.csr_array((0, len(frame)))

    @property
    def has_constant(self) -> bool:
        """Whether a constant is among them."""
        return not self._lacks(np.ones(len(self._frame)))

    def take(self, effect: Array) -> bool:
        """Add an effect if it is new, and tell whether it was."""
        if new := self._lacks(effect):
            self._taken = sparse.vstack([self._taken, sparse.csr_array(effect[None])], format="csr")
        return new

    def has_as_one_column(self, effect: Array) -> bool:
        """Tell whether a single shrunk column gives what these lack of an effect."""
        basis, columns = self._basis, np.column_stack([effect, *self._columns(learned=True)])
        rests = columns - basis @ (basis.T @ columns)
        squares = (rests**2).sum(axis=0)
        return bool(((rests[:, 0] @ rests) ** 2 > (1 - 1e-8) * squares * squares[0])[1:].any())

    def _columns(self, *, learned: bool) -> list[Array]:
        return [
            design.dot(np.eye(design.size))
            for term, design in zip(self._terms, self.designs, strict=True)
            if term.tabulated and bool(term.start(Random.seeded(0))) == learned
        ]

    def _lacks(self, effect: Array) -> bool:
        basis, rest = self._basis, effect - self._basis @ (self._basis.T @ effect)
        shared = self._taken @ basis
        gram = (self._taken @ self._taken.T).toarray() - shared @ shared.T
        overlap = self._taken @ rest
        left = rest @ rest - overlap @ np.linalg.solve(gram, overlap)
        return bool(left > 1e-8 * effect.var() * len(effect) + 1e-13 * (effect @ effect))

    @cached_property
    def designs(self) -> list[Design]:
        """The terms' designs."""
        return [checked(term, term.design(self._frame), len(self._frame)) for term in self._terms]

    @cached_property
    def _basis(self) -> Array:
        given = self._columns(learned=False) + (self._columns(learned=True) if self._shrunk else [])
        given = [own for own in given if own.shape[1] < len(own) - 1]  # or it spans anything
        columns = np.column_stack([_flat_columns(self._terms, self.designs), *given])
        lengths = np.linalg.norm(columns, axis=0)
        columns = columns[:, lengths > 0] / lengths[lengths > 0]
        return np.asarray(orth(columns)) if columns.size else columns


def undetermined(terms: Sequence[Term], designs: Sequence[Design], rows: Array) -> list[str]:
    """Name the directions under a flat prior that some of the rows alone leave free."""
    names, gram = _flat_gram(terms, designs, np.flatnonzero(rows))
    return _collinear(names, gram) if names else []


def _collinear(names: Sequence[str], gram: Array) -> list[str]:
    lengths = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1.0))
    values, vectors = np.linalg.eigh(gram / lengths / lengths[:, None])
    shares = np.abs(vectors[:, values < _TOLERANCE]).max(axis=1, initial=0.0)
    return [name for name, share in zip(names, shares, strict=True) if share > 1e-4]


def _flat_chunks(terms: Sequence[Term], designs: Sequence[Design], rows: Array) -> Iterator[Array]:
    """Yield the effects of the directions under a flat prior, as (row, direction)."""
    parts = [
        (design.index, design.distinct(), np.array(list(directions.values())).T)
        for term, design in zip(terms, designs, strict=True)
        if (directions := term.flat_directions())
    ]
    for own in np.array_split(rows, len(rows) // _CHUNK + 1):
        effects = (matrix[index[own]] @ vectors for index, matrix, vectors in parts)
        yield np.hstack([np.empty((len(own), 0)), *effects])


def _flat_columns(terms: Sequence[Term], designs: Sequence[Design]) -> Array:
    return np.concatenate(list(_flat_chunks(terms, designs, np.arange(len(designs[0].index)))))


def _flat_gram(
    terms: Sequence[Term], designs: Sequence[Design], rows: Array
) -> tuple[list[str], Array]:
    """Return the names of the directions under a flat prior, and their cross-products."""
    names = [name for term in terms for name in term.flat_directions()]
    return names, np.asarray(sum(part.T @ part for part in _flat_chunks(terms, designs, rows)))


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


def _require_overlap(names: Sequence[str], columns: Array, sides: Array) -> None:
    """Refuse separation: a direction in which every bound gets easier to meet, without end.

    A linear programme looks for one on a few rows, and takes in those that contradict its answer.
    """
    from scipy.optimize import linprog

    signed = columns / np.abs(columns).max(axis=0) * np.where(sides < 0, -1.0, 1.0)[:, None]
    exact = sides == 0
    rows = np.unique(np.linspace(0, len(sides) - 1, 2000).astype(np.int64))
    while True:
        limits = np.concatenate([-signed[rows], signed[rows[exact[rows]]]])
        best = linprog(-signed[~exact].sum(axis=0), limits, np.zeros(len(limits)), bounds=(-1, 1))
        if not best.success:
            raise StaqrError(f"The check for separation failed ({best.message}). {_CURE}")
        if best.fun > -1e-5:
            return
        margins = signed @ best.x
        margins[exact], margins[rows] = -np.abs(margins[exact]), 0.0
        if margins.min() > -1e-7:
            break
        rows = np.union1d(rows, np.argsort(margins)[:200])
    involved = [name for name, size in zip(names, best.x, strict=True) if abs(size) > 1e-6]
    raise StaqrError(
        f"The response is separated by {listing(involved, 12)}: larger coefficients always fit "
        f"better, so under a flat prior there is no posterior. {_CURE}"
    )
