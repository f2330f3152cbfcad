"""The population's mean effects, from which group terms deviate.

Each is a coefficient of the model. Where the other terms do not span it already, it gets a column.
Several shrunk columns or a curve that is shrunk to zero do not count: their prior would rather
leave the effect to the groups.
"""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.linalg import null_space

from staqr.errors import listing
from staqr.model.formula.frame import Recipe
from staqr.model.span import Span, effect_columns
from staqr.numerics.design import Design
from staqr.numerics.jit import Array
from staqr.partitions.parts import Parts
from staqr.partitions.tally import Moments
from staqr.terms.columns import is_measured
from staqr.terms.contract import Context, Term
from staqr.terms.linear import Means

_UNEXPLAINED = 0.02  # of a column's variance; a curve's knots cannot follow every function exactly
_LARGEST_CURVE = 1100  # coefficients, which is more than any spline has
_BINARY_PRIOR = 100.0  # variance for a column of unit size, since such data need not bound it


def missing_means(
    terms: Sequence[Term],
    frame: Parts[pd.DataFrame],
    outline: pd.DataFrame,
    recipe: Recipe,
    context: Context,
) -> list[Term]:
    """Return a learned term for the mean effects that the others lack, if there are any."""
    curves = [
        term for term in terms if term.flat_directions() and _is_curve(term, outline, context)
    ]

    def in_a_curve(name: str) -> bool:
        return any(
            set() < recipe.reads(name) <= set().union(*map(recipe.reads, curve.columns))
            and _can_follow(curve, frame, frame.map(lambda own: effect_columns(terms, own)[name]))
            for curve in curves
        )

    missing = unspanned(terms, frame, in_a_curve)
    return [means_term(missing, context.binary)] if missing else []


def unspanned(
    terms: Sequence[Term], frame: Parts[pd.DataFrame], in_a_curve: Callable[[str], bool]
) -> dict[str, float]:
    """Return the mean squares of the groups' effect columns that the other terms lack."""
    span = Span(terms, frame, shrunk=False)
    named = {column for term in terms if term.tabulated for column in term.columns}
    return {
        name: span.mean_square(span.column(name))
        for name in span.names
        if name not in named
        and not (in_a_curve(name) and span.has_constant)
        and not span.has_as_one_column(span.column(name))
        and span.take(span.column(name))
    }


def means_term(squares: Mapping[str, float], binary: bool) -> Term:
    """Make the term for some mean effects, under a flat prior unless the response is binary."""
    prior = _BINARY_PRIOR / np.array(list(squares.values())) if binary else None
    return Means(tuple(squares), prior_covariance=prior).learn(pd.DataFrame(), Context())


def means_note(term: Term) -> str:
    """Say which columns were added."""
    return f"Added for the mean of the groups' effects: {listing(term.columns, 20)}."


def _is_curve(term: Term, frame: pd.DataFrame, context: Context) -> bool:
    offers = term.offers()
    numeric = all(is_measured(frame[c]) and c not in context.graphs for c in offers.effect_over)
    return bool(offers.effect_over) and numeric and not offers.groups


def _can_follow(term: Term, frame: Parts[pd.DataFrame], column: Parts[Array]) -> bool:
    """Tell whether a design and a constant come close to a column, as a curve does to a peak."""
    target = column.total(Moments.of)
    if (sums := frame.total(_against, term, column, target.means)) is None:
        return False
    (products, totals, overlap), constraints = sums, term.constraints()
    free = np.eye(len(totals)) if constraints is None else null_space(constraints)
    gram = free.T @ (products - np.outer(totals, totals) / target.rows) @ free
    explained = overlap @ free @ np.linalg.lstsq(gram, overlap @ free, rcond=1e-12)[0]
    return bool(explained > (1 - _UNEXPLAINED) * target.squares)


def _against(
    frame: pd.DataFrame, term: Term, column: Array, mean: float
) -> tuple[Array, Array, Array] | None:
    """Return a small design's products with itself, a constant and a centred column."""
    if (design := Design.of(term.design(frame))).size > _LARGEST_CURVE:
        return None
    matrix, index = design.unsorted()
    rows = matrix[index]
    return sparse.csr_array(rows.T @ rows).toarray(), rows.sum(axis=0), rows.T @ (column - mean)
