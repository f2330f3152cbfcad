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
from staqr.model import constants
from staqr.model.formula.frame import Recipe
from staqr.model.span import Span, effect_columns
from staqr.numerics.design import Design
from staqr.numerics.jit import Array
from staqr.partitions.sharded import rowwise, summed
from staqr.partitions.tally import Moments
from staqr.terms.columns import is_measured
from staqr.terms.contract import Context, Term
from staqr.terms.linear import Means


def missing_means(
    terms: Sequence[Term],
    frame: pd.DataFrame,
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
            and _can_follow(curve, frame, _effect_column(frame, terms, name))
            for curve in curves
        )

    missing = unspanned(terms, frame, in_a_curve)
    return [means_term(missing, context.binary)] if missing else []


def unspanned(
    terms: Sequence[Term], frame: pd.DataFrame, in_a_curve: Callable[[str], bool]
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
    prior = constants.BINARY_MEAN_PRIOR / np.array(list(squares.values())) if binary else None
    return Means(tuple(squares), prior_covariance=prior).learn(pd.DataFrame(), Context())


def means_note(term: Term) -> str:
    """Say which columns were added."""
    return f"Added for the mean of the groups' effects: {listing(term.columns, 20)}."


def _is_curve(term: Term, frame: pd.DataFrame, context: Context) -> bool:
    offers = term.offers()
    numeric = all(is_measured(frame[c]) and c not in context.graphs for c in offers.effect_over)
    return bool(offers.effect_over) and numeric and not offers.groups


@rowwise
def _effect_column(frame: pd.DataFrame, terms: Sequence[Term], name: str) -> Array:
    return effect_columns(terms, frame)[name]


def _can_follow(term: Term, frame: pd.DataFrame, column: Array) -> bool:
    """Tell whether a design and a constant come close to a column, as a curve does to a peak."""
    target = Moments.of(column)
    if (sums := _against(frame, term, column, target.means)) is None:
        return False
    (products, totals, overlap), constraints = sums, term.constraints()
    free = np.eye(len(totals)) if constraints is None else null_space(constraints)
    gram = free.T @ (products - np.outer(totals, totals) / target.n_rows) @ free
    explained = overlap @ free @ np.linalg.lstsq(gram, overlap @ free, rcond=1e-12)[0]
    return bool(explained > (1 - constants.UNEXPLAINED) * target.squares)


@summed
def _against(
    frame: pd.DataFrame, term: Term, column: Array, mean: Array
) -> tuple[Array, Array, Array] | None:
    """Return a small design's products with itself, a constant and a centred column."""
    if (design := Design.of(term.design(frame))).size > constants.LARGEST_CURVE:
        return None
    matrix, index = design.unsorted()
    rows = matrix[index]
    return sparse.csr_array(rows.T @ rows).toarray(), rows.sum(axis=0), rows.T @ (column - mean)
