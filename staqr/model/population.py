"""Where an effect that all rows share is reported.

A term may hand over the common part of its effect: a centred column's share of the intercept, or
the mean of a random slope. It goes to the linear column of that name, or else into a smooth term
that can represent the column, so that the smooth is the whole population's curve.
"""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from scipy import sparse

from staqr.numerics.design import Design
from staqr.numerics.jit import Array
from staqr.terms import Linear, Term
from staqr.terms.contract import INTERCEPT, GroupTerm

_UNEXPLAINED = 0.02  # of a column's variance; predictions add whatever a smooth leaves of it
_LARGEST_HOST = 1100

Hosts = Mapping[str, Mapping[str, Array]]
"""For a column, the coefficients of each term that together reproduce it."""


def find_hosts(terms: Sequence[Term], frame: pd.DataFrame) -> Hosts:
    """Find hosts for the intercept and for the effects of group terms. Some may have none."""
    linear = list(terms[0].columns) if isinstance(terms[0], Linear) else []
    effects = {
        name: column
        for term in terms
        if isinstance(term, GroupTerm)
        for name, column in zip(term.effects, term.effect_matrix(frame).T, strict=True)
    }
    hosts = {
        name: {terms[0].name: 1.0 * (np.array(linear) == name)}
        for name in [INTERCEPT, *effects]
        if name in linear
    }
    smooths = [term for term in terms if term.constraints() is not None and INTERCEPT in hosts]
    for name, column in effects.items():
        for term in smooths:
            if name not in hosts and (fitted := _represent(term, frame, column)) is not None:
                level = column.mean() * hosts[INTERCEPT][terms[0].name]
                hosts[name] = {term.name: fitted, terms[0].name: level}
    return hosts


def _represent(term: Term, frame: pd.DataFrame, column: Array) -> Array | None:
    """Fit a centred column with a term's design. A faint ridge settles what no row does."""
    design = Design.of(term.design(frame))
    if design.size > _LARGEST_HOST:
        return None
    rows, target = sparse.csr_array(design.distinct())[design.index], column - column.mean()
    gram, penalty = (rows.T @ rows).toarray(), term.structure()
    penalty = np.eye(design.size) if penalty is None else penalty.toarray()
    faint = 1e-4 * gram.trace() / abs(penalty).trace() * penalty
    fitted = np.linalg.lstsq(gram + faint, rows.T @ target)[0]
    left = target - rows @ fitted
    return fitted if left @ left < _UNEXPLAINED * (target @ target) else None
