"""The columns of a model that can interact, and the term that each pair of them would get."""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from enum import IntEnum
from itertools import combinations
from typing import cast

import numpy as np
import pandas as pd

from staqr import terms
from staqr.model.formula.expression import Factor, columns_in, evaluate
from staqr.model.formula.frame import product_name
from staqr.model.formula.matrix import one_column
from staqr.model.formula.parsing import Formula
from staqr.model.formula.syntax import normalise, pieces, quote, split
from staqr.model.model import Model
from staqr.search import constants
from staqr.terms.columns import is_measured
from staqr.terms.constants import MOST_CATEGORIES
from staqr.terms.grouped import Grouped

_GROUP_TERM = re.compile(r"((?:re|dpm)?\s*\()(.*)\)", re.DOTALL)


class Kind(IntEnum):
    """What a column is to the model. In a pair, the earlier kind comes first."""

    NUMBER = 0
    FACTOR = 1
    REGION = 2
    GROUP = 3


@dataclass(frozen=True, eq=False)
class Column:
    """An expression of the formula, with the table's columns that it ``reads``, and its values."""

    code: str
    kind: Kind
    reads: frozenset[str]
    values: pd.Series
    n_values: int


@dataclass(frozen=True)
class Pair:
    """Two columns that no term of the model joins."""

    first: Column
    second: Column

    @property
    def term(self) -> str:
        """Their interaction, as a formula has it."""
        a, b = self.first.code, self.second.code
        if self.second.kind <= Kind.FACTOR:
            return f"ti({a}, {b}{self._knots})"
        if self.second.kind == Kind.REGION and self.first.kind <= Kind.FACTOR:
            return f"mrf({b}, by={a})"
        return f"(0 + {a} | {b})" if self.first.kind == Kind.NUMBER else f"(1 | {b}:{a})"

    @property
    def _knots(self) -> str:
        """Fewer knots than usual, if a surface would have too few rows for each coefficient."""
        if any(c.kind != Kind.NUMBER or c.n_values < 4 for c in (self.first, self.second)):
            return ""
        knots = math.isqrt(len(self.first.values) // constants.ROWS_PER_COEFFICIENT) - 2
        return f", knots={max(knots, 3)}" if knots < cast(int, terms.Interaction.knots) else ""

    def added_to(self, formula: str) -> str:
        """Write the term into a formula. A random slope joins the other effects of its groups."""
        if (self.first.kind, self.second.kind) == (Kind.NUMBER, Kind.GROUP):
            left, right = pieces(formula, "~")
            summands = split(right, "+-")
            holders = [k for k, (_, text) in enumerate(summands) if self._groups_of(text)]
            if len(holders) == 1:
                sign, text = summands[holders[0]]
                opening, _, inner = text.partition("(")
                effects = pieces(inner[:-1], "|")[0]
                longer = inner.replace(effects, f"{effects} + {self.first.code}", 1)
                summands[holders[0]] = sign, f"{opening}({longer}"
                return f"{left} ~ " + " ".join(filter(None, np.ravel(summands)))
        return f"{formula.rstrip()} + {self.term}"

    def _groups_of(self, summand: str) -> bool:
        """Tell whether a term of the formula has effects for the second column's groups."""
        if len(split(summand, ":*/")) > 1 or not (call := _GROUP_TERM.fullmatch(summand)):
            return False
        sides = pieces(pieces(normalise(call[2], [*self.second.reads]), ",")[0], "|")
        return len(sides) > 1 and product_name(sides[-1]) == product_name(self.second.code)


def open_pairs(formula: Formula, model: Model) -> list[Pair]:
    """List the pairs of the formula's columns that could get a term.

    A column with a ``shape=`` has none, since its curves would then lose that shape.
    """
    available = list(model.rows.data.columns)

    def reads(codes: Sequence[str]) -> frozenset[str]:
        factors = [factor for code in codes for factor in pieces(code, ":")]
        return frozenset(name for code in factors for name in columns_in(code, available))

    joined = [reads(product) for m in (formula.linear, *formula.sums) for product in m.products]
    shaped = frozenset[str]()
    for request in formula.requests:
        effects = request.matrix.products if request.matrix and request.expressions else [()]
        joined += [reads([*request.columns, *effect]) for effect in effects]
        shaped |= reads(request.expressions if request.kind is terms.ShapedSpline else [])
    joined = [names for names in joined if len(names) > 1]

    columns: dict[frozenset[str], Column] = {}
    for code, kind, values in _expressions(formula, model):
        names, n_values = reads([code]), values.nunique()
        too_many = kind == Kind.FACTOR and n_values > MOST_CATEGORIES
        if names and n_values > 1 and not (too_many or names & shaped):
            first = columns.setdefault(names, column := Column(code, kind, names, values, n_values))
            if first.kind == kind == Kind.NUMBER and len(code) < len(first.code):  # z, not I(z**2)
                columns[names] = column
    return [
        Pair(a, b)
        for a, b in combinations(sorted(columns.values(), key=lambda column: column.kind), 2)
        if not (a.reads & b.reads or any(a.reads | b.reads <= names for names in joined))
        and not _too_large(a, b)
    ]


def _too_large(first: Column, second: Column) -> bool:
    constrained = first.kind == Kind.FACTOR and second.kind != Kind.GROUP
    return constrained and first.n_values * second.n_values > constants.MOST_COEFFICIENTS


def _expressions(formula: Formula, model: Model) -> Iterator[tuple[str, Kind, pd.Series]]:
    """Yield the regions, the groups, the columns of other terms, and then the linear ones."""
    frame, data, memory = model.rows.frame, model.rows.data, model.recipe.memory
    for kind, term_class in (Kind.REGION, terms.MarkovRandomField), (Kind.GROUP, Grouped):
        for request in formula.requests:
            if isinstance(request.kind, type) and issubclass(request.kind, term_class):
                yield (code := request.expressions[0]), kind, frame[product_name(code)]
    whole = [code for request in formula.requests if not request.matrix for code in request.columns]
    for code in [*whole, *(c for matrix in model.recipe.matrices for c in matrix.expressions)]:
        value = evaluate(code, data, memory)
        if isinstance(value, Factor):  # whose contrasts mean nothing here
            code = f"C({pieces(code[2:-1], ',')[0]})"
        elif np.ndim(value) > 1:  # a basis such as bs(x)
            code = quote(columns_in(code, list(data))[0])
        values = one_column(code, data, memory)
        yield code, Kind.NUMBER if is_measured(values) else Kind.FACTOR, values
