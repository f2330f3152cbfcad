"""The population's mean effects, from which group terms deviate.

Each is a coefficient of the model. Where the other terms do not span it already, it gets a column.
Several shrunk columns or a curve that is shrunk to zero do not count: their prior would rather
leave the effect to the groups.
"""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
import pandas as pd
from scipy.linalg import null_space

from staqr.errors import listing
from staqr.model.frame import Recipe
from staqr.model.identifiability import Span
from staqr.numerics.design import Design
from staqr.numerics.jit import Array
from staqr.terms.columns import is_measured
from staqr.terms.contract import Context, Term
from staqr.terms.linear import Means

_UNEXPLAINED = 0.02  # of a column's variance; a curve's knots cannot follow every function exactly
_LARGEST_CURVE = 1100  # coefficients, which is more than any spline has
_BINARY_PRIOR = 100.0  # variance for a column of unit size, since such data need not bound it


def missing_means(
    terms: Sequence[Term], frame: pd.DataFrame, recipe: Recipe, context: Context
) -> list[Term]:
    """Return a learned term for the mean effects that the others lack, if there are any."""
    curves = [term for term in terms if term.flat_directions() and _is_curve(term, frame, context)]

    def in_a_curve(name: str, column: Array) -> bool:
        return any(
            set() < recipe.reads(name) <= set().union(*map(recipe.reads, curve.columns))
            and _can_follow(curve, frame, column)
            for curve in curves
        )

    missing = unspanned(terms, frame, in_a_curve)
    return [means_term(missing, frame, context.binary)] if missing else []


def unspanned(
    terms: Sequence[Term], frame: pd.DataFrame, in_a_curve: Callable[[str, Array], bool]
) -> dict[str, Array]:
    """Return the columns of the groups' effects that the other terms lack."""
    span = Span(terms, frame, shrunk=False)
    named = {column for term in terms if term.tabulated for column in term.columns}
    return {
        name: column
        for name, column in effect_columns(terms, frame).items()
        if name not in named
        and not (in_a_curve(name, column) and span.has_constant)
        and not span.has_as_one_column(column)
        and span.take(column)
    }


def effect_columns(terms: Sequence[Term], frame: pd.DataFrame) -> dict[str, Array]:
    """Return the column of each effect that some groups deviate in."""
    return {
        name: column
        for term in terms
        if (groups := term.offers().groups)
        for name, column in zip(groups.effects, groups.effect_matrix(frame).T, strict=True)
    }


def means_term(columns: Mapping[str, Array], frame: pd.DataFrame, binary: bool) -> Term:
    """Make the term for some mean effects, under a flat prior unless the response is binary."""
    sizes = np.array([np.mean(column**2) for column in columns.values()])
    prior = _BINARY_PRIOR / sizes if binary else None
    return Means(tuple(columns), prior_covariance=prior).learn(frame, Context())


def means_note(term: Term) -> str:
    """Say which columns were added."""
    return f"Added for the mean of the groups' effects: {listing(term.columns, 20)}."


def _is_curve(term: Term, frame: pd.DataFrame, context: Context) -> bool:
    offers = term.offers()
    numeric = all(is_measured(frame[c]) and c not in context.graphs for c in offers.effect_over)
    return bool(offers.effect_over) and numeric and not offers.groups


def _can_follow(term: Term, frame: pd.DataFrame, column: Array) -> bool:
    """Tell whether a design and a constant come close to a column, as a curve does to a peak."""
    design = Design.of(term.design(frame))
    if design.size > _LARGEST_CURVE:
        return False
    constraints, rows = term.constraints(), design.distinct()[design.index]
    free = np.eye(design.size) if constraints is None else null_space(constraints)
    means, target = design.column_means(None) @ free, column - column.mean()
    gram = free.T @ (rows.T @ rows @ free) - len(column) * np.outer(means, means)
    overlap = free.T @ (rows.T @ target)
    explained = overlap @ np.linalg.lstsq(gram, overlap, rcond=1e-12)[0]
    return bool(explained > (1 - _UNEXPLAINED) * (target @ target))
