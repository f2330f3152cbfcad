"""Checks, before sampling, that the data determine what the priors leave free."""

from collections.abc import Sequence

import numpy as np

from staqr.errors import StaqrError, listing
from staqr.model.response import Response
from staqr.numerics.design import Design
from staqr.numerics.jit import Array
from staqr.terms import Term

_TOLERANCE = 1e-12  # an eigenvalue of the correlation matrix; rounding leaves about 1e-15
_CURE = (
    "Give a proper prior, such as terms=[staqr.terms.Linear(prior_covariance=100)], "
    "lasso(...) or s(x, order=1), or remove the column."
)


def require_identified(
    terms: Sequence[Term], designs: Sequence[Design], response: Response
) -> None:
    """Refuse a model whose posterior would be improper."""
    names, columns = _flat_columns(terms, designs)
    _require_full_rank(names, columns)
    if names and response.sides.any():
        _require_overlap(names, columns, response.sides)


def undetermined(terms: Sequence[Term], designs: Sequence[Design], rows: Array) -> list[str]:
    """Name the directions under a flat prior that some of the rows alone leave free."""
    names, columns = _flat_columns(terms, designs)
    chosen = columns[rows]
    return _collinear(names, chosen.T @ chosen) if names else []


def _collinear(names: Sequence[str], gram: Array) -> list[str]:
    lengths = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1.0))
    values, vectors = np.linalg.eigh(gram / lengths / lengths[:, None])
    shares = np.abs(vectors[:, values < _TOLERANCE]).max(axis=1, initial=0.0)
    return [name for name, share in zip(names, shares, strict=True) if share > 1e-4]


def _flat_columns(terms: Sequence[Term], designs: Sequence[Design]) -> tuple[list[str], Array]:
    """Return the names of the directions under a flat prior, and their effect on each row."""
    names: list[str] = []
    rows = [np.empty((0, len(designs[0].index)))]
    for term, design in zip(terms, designs, strict=True):
        if directions := term.flat_directions():
            names += directions
            effects = np.array(list(directions.values())) @ design.distinct().T
            rows.append(effects.take(design.index, axis=1))
    return names, np.concatenate(rows).T


def _require_full_rank(names: Sequence[str], columns: Array) -> None:
    """Refuse columns that are collinear, and name a set that is."""
    if len(names) > len(columns):
        raise StaqrError(
            f"There are {len(names):,} coefficients under a flat prior but only {len(columns):,} "
            "complete rows. Use fewer columns, or put them in lasso() or ssvs()."
        )
    if not names:
        return
    gram = columns.T @ columns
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
