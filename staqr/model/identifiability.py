"""Checks, before sampling, that the data determine what the priors leave free."""

from collections.abc import Sequence

import numpy as np

from staqr.errors import StaqrError, listing
from staqr.numerics.design import Design
from staqr.numerics.jit import Array
from staqr.terms import Term

_TOLERANCE = 1e-12  # an eigenvalue of the correlation matrix; rounding leaves about 1e-15


def flat_columns(terms: Sequence[Term], designs: Sequence[Design]) -> tuple[list[str], Array]:
    """Return the names of the directions under a flat prior, and their effect on each row."""
    names: list[str] = []
    rows = [np.empty((0, len(designs[0].index)))]
    for term, design in zip(terms, designs, strict=True):
        if directions := term.flat_directions():
            names += directions
            effects = np.array(list(directions.values())) @ design.distinct().T
            rows.append(effects.take(design.index, axis=1))
    return names, np.concatenate(rows).T


def require_full_rank(names: Sequence[str], columns: Array) -> None:
    """Refuse columns that are collinear, and name a set that is."""
    if len(names) > len(columns):
        raise StaqrError(
            f"There are {len(names):,} coefficients under a flat prior but only {len(columns):,} "
            "complete rows. Use fewer columns, or a prior that shrinks them."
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
    values, vectors = np.linalg.eigh(gram / lengths / lengths[:, None])
    if values[0] < _TOLERANCE:
        involved = np.abs(vectors[:, values < _TOLERANCE]).max(axis=1) > 1e-4
        raise StaqrError(
            f"These are collinear: {listing(np.array(names)[involved], 12)}. A flat prior cannot "
            "tell them apart: remove one, or give the linear terms a normal prior."
        )
