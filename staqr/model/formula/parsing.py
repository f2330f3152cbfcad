"""Reading a formula into the terms that it asks for."""

import contextlib
import dataclasses
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from staqr.errors import StaqrError
from staqr.model.formula import syntax
from staqr.model.formula.calls import BUILT_IN, Calls, Request, known_calls, read_call, uncorrelated
from staqr.model.formula.expression import columns_in, display_name, evaluate, labelled_column
from staqr.model.formula.frame import Recipe
from staqr.model.formula.matrix import Matrix
from staqr.terms import MarkovRandomField, Term

_CALL = re.compile(r"(\w+)\s*\((.*)\)", re.DOTALL)


@dataclass(frozen=True)
class Formula:
    """A checked formula: the response, the linear part and the other terms.

    Its ``.``, if it has one, stands for the columns in ``dot``.
    """

    response: str
    linear: Matrix
    requests: tuple[Request, ...]
    dot: tuple[str, ...] = ()

    @property
    def sums(self) -> list[Matrix]:
        """The sums of columns that are terms by themselves, as in ``lasso()``."""
        return [r.matrix for r in self.requests if r.matrix and not r.expressions]

    @property
    def _matrix_expressions(self) -> list[str]:
        return [code for matrix in self.recipe().matrices for code in matrix.expressions]

    def recipe(self, named: Sequence[str] = ()) -> Recipe:
        """Say how to compute the model frame, with some ``named`` columns taken as they are."""
        expressions = [code for request in self.requests for code in request.columns]
        matrices = [self.linear, *(r.matrix for r in self.requests if r.matrix)]
        return Recipe((*expressions, *map(syntax.quote, named)), tuple(matrices), {})

    def measured(self, available: Sequence[str]) -> set[str]:
        """Name the columns that something reads other than as labels."""
        codes = [self.response, *self._matrix_expressions]
        smooth = [r for r in self.requests if not r.matrix and r.kind is not MarkovRandomField]
        codes += [code for request in smooth for code in request.expressions]
        plain = [code for code in codes if not code.startswith("C(")]
        return {name for code in plain for name in columns_in(code, available)}

    def labelled(self) -> set[str]:
        """Name the columns, of the table or the model frame, whose numbers are read as labels."""
        grouped = [r for r in self.requests if r.matrix or r.kind is MarkovRandomField]
        products = [product for request in grouped for product in request.expressions]
        codes = [code for product in products for code in syntax.pieces(product, ":")]
        every = [*self.recipe().expressions, *self._matrix_expressions]
        codes += [code for code in every if code.startswith("C(")]
        names = [*map(display_name, codes), *map(labelled_column, codes)]
        return {name for name in names if name}

    def inputs(self, available: Sequence[str]) -> list[str]:
        """List the columns that either side reads."""
        return [*columns_in(self.response, available), *self.recipe().inputs(available)]


def separate(
    text: str, table: pd.DataFrame, known: Calls = BUILT_IN
) -> tuple[str, str, list[tuple[str, str]]]:
    """Return a formula's left side, its linear part, and each other term's name and arguments."""
    sides = syntax.pieces(syntax.normalise(text, list(table.columns)), "~")
    if len(sides) != 2 or not all(sides):
        raise StaqrError(f"The formula must look like 'y ~ x + s(z)', not {text[:80]!r}.")
    calls, plain = [], ""
    for sign, piece in syntax.split(sides[1], "+-"):
        call = _CALL.fullmatch(f"re{piece}" if _is_bare_bar(piece, table) else piece)
        if call and call[1] in known and len(syntax.split(piece, ":*/")) == 1:
            if sign == "-":
                raise StaqrError(f"{piece} cannot be subtracted in a formula: leave it out.")
            calls.append((call[1], call[2]))
        elif any(_is_bare_bar(factor, table) for _, factor in syntax.split(piece, ":*/")):
            raise StaqrError(f"{piece[:80]}: group terms can only be added, not multiplied.")
        elif _is_bare_bar(f"({piece})", table):
            raise StaqrError(f"{piece[:80]}: a group term goes in brackets, as in (1 + t | id).")
        else:
            plain += f" {sign} {piece}"
    return sides[0], plain.strip(), calls


def _is_bare_bar(piece: str, table: pd.DataFrame) -> bool:
    """Tell lme4's ``(1 + t | id)`` from a logical or of truth values, such as ``(a | (b > 0))``."""
    if not piece.startswith("(") or len(syntax.split(piece, ":*/")) > 1 or not piece.endswith(")"):
        return False
    sides = syntax.pieces(piece[1:-1], "|")

    def is_truth(code: str) -> bool:
        with contextlib.suppress(StaqrError, TypeError, ValueError):
            value = evaluate(code, table, {})
            return np.ndim(value) == 1 and set(pd.Series(value).dropna().unique()) <= {0, 1}
        return False

    return len(sides) > 1 and not all(map(is_truth, sides))


def read_formula(
    text: str,
    table: pd.DataFrame,
    reserved: Collection[str] = (),
    classes: Sequence[type[Term]] = (),
) -> Formula:
    """Read and check a formula against a table. It may call the user's ``classes``.

    ``.`` stands for the columns that are neither ``reserved``, nor in the response, nor in a term
    other than as a random slope.
    """
    columns, kinds = list(table.columns), known_calls(classes)
    response, plain, calls = separate(text, table, kinds)
    if sum(syntax.has_dot(part) for part in [plain, *(inner for _, inner in calls)]) > 1:
        raise StaqrError("Only one part of a formula can take . for all other columns.")

    known = dict.fromkeys(columns)
    used = {*reserved, *columns_in(response, known)}

    def others() -> list[str]:
        return [column for column in columns if column not in used]

    def claim(expressions: Sequence[str], matrix: Matrix | None) -> None:
        whole = [code for product in expressions for code in syntax.pieces(product, ":")]
        for code in [*whole, *(matrix.expressions if matrix and not whole else ())]:
            used.update(columns_in(code, known))

    # The part with the dot is read last, when the others have claimed their columns.
    requests, linear, dot = {}, None, None
    for place in sorted(range(len(calls)), key=lambda k: syntax.has_dot(calls[k][1])):
        if syntax.has_dot(calls[place][1]):
            linear = Matrix(tuple(syntax.products(plain, (), intercept=True)))
            claim((), linear)
            dot = others()
        requests[place] = read_call(*calls[place], kinds, others())
        for request in requests[place]:
            claim(request.columns, request.matrix)
    dot = others() if dot is None else dot
    linear = linear or Matrix(tuple(syntax.products(plain, dot, intercept=True)))
    ordered = [request for place in sorted(requests) for request in requests[place]]
    return _share_intercept(Formula(response, linear, uncorrelated(ordered, table), tuple(dot)))


def _share_intercept(formula: Formula) -> Formula:
    """Keep the intercept in one place, and code the factors of other sums against it."""
    sums = formula.sums
    taken = sum(() in matrix.products for matrix in sums)
    if taken > 1:
        raise StaqrError("Only one term can hold the intercept: write its 1 once.")
    if not taken and () not in formula.linear.products:
        return formula

    def without(matrix: Matrix) -> Matrix:
        return Matrix(((), *filter(None, matrix.products)), drop_intercept=True)

    others = [matrix for matrix in sums if () not in matrix.products]
    requests = tuple(
        dataclasses.replace(r, matrix=without(r.matrix)) if r.matrix and r.matrix in others else r
        for r in formula.requests
    )
    linear = without(formula.linear) if taken else formula.linear
    return dataclasses.replace(formula, linear=linear, requests=requests)
