"""Reading a formula into the terms that it asks for."""

import ast
import contextlib
import dataclasses
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, cast

import pandas as pd

from staqr.errors import StaqrError, unknown
from staqr.model import syntax
from staqr.model.expression import columns_in, display_name, evaluate, parse
from staqr.model.frame import Recipe
from staqr.model.matrix import Matrix
from staqr.terms import (
    DPM,
    SSVS,
    AdaptiveLasso,
    By,
    Lasso,
    MarkovRandomField,
    PSpline,
    RandomEffects,
    Ridge,
    Tensor,
    Term,
)
from staqr.terms.penalised import Centred

_CALL = re.compile(r"(\w+)\s*\((.*)\)", re.DOTALL)


@dataclass(frozen=True)
class Request:
    """A term that the formula calls for, before its columns have been computed.

    The class takes the columns of ``matrix``, if there is one, then those of ``expressions``.
    """

    kind: Callable[..., Term]
    expressions: tuple[str, ...]
    matrix: Matrix | None
    options: Mapping[str, Any]
    by: str | None = None

    @property
    def columns(self) -> tuple[str, ...]:
        """The expressions that the term reads whole."""
        return self.expressions if self.by is None else (*self.expressions, self.by)

    def term(self, matrix_columns: Sequence[str]) -> Term:
        """Construct the term."""
        leading = [] if self.matrix is None else [tuple(matrix_columns)]
        term: Any = self.kind(*leading, *map(display_name, self.expressions), **self.options)
        return cast(Term, term) if self.by is None else By(term, display_name(self.by))


@dataclass(frozen=True)
class Formula:
    """A checked formula: the response, the linear part and the other terms."""

    response: str
    linear: Matrix
    requests: tuple[Request, ...]

    def recipe(self, named: Sequence[str] = ()) -> Recipe:
        """Say how to compute the model frame, with some ``named`` columns taken as they are."""
        expressions = [code for request in self.requests for code in request.columns]
        matrices = [self.linear, *(r.matrix for r in self.requests if r.matrix)]
        return Recipe((*expressions, *map(syntax.quote, named)), tuple(matrices), {})

    def inputs(self, available: Sequence[str]) -> list[str]:
        """List the columns that either side reads."""
        return [*columns_in(self.response, available), *self.recipe().inputs(available)]


Reader = Callable[[str, list[str], Sequence[str]], Any]
"""From a call's text, its unnamed arguments and the columns that ``.`` stands for, to a request's
expressions, its matrix and the options that the syntax implies."""


def _one_column(call: str, arguments: list[str], others: Sequence[str]) -> Any:
    if len(arguments) != 1:
        raise StaqrError(f"{call} takes one column, then options by name, as in s(x, knots=10).")
    return (ast.unparse(parse(arguments[0])),), None, {}


def _two_columns(call: str, arguments: list[str], others: Sequence[str]) -> Any:
    if len(arguments) != 2:
        raise StaqrError(
            f"{call} takes two columns, then options by name, as in te(x, z, knots=8)."
        )
    return tuple(ast.unparse(parse(argument)) for argument in arguments), None, {}


def _sum_of_columns(call: str, arguments: list[str], others: Sequence[str]) -> Any:
    """Read ``x1 + x2``. The model's intercept joins the term only if a ``1`` is written."""
    if len(arguments) != 1:
        raise StaqrError(f"{call} takes one sum of columns, such as x1 + x2, then options by name.")
    return (), Matrix(tuple(syntax.products(arguments[0], others, intercept=False))), {}


def _effects_by_group(call: str, arguments: list[str], others: Sequence[str]) -> Any:
    """Read ``1 + t | id``. As in lme4, the 1 is implied and ``||`` means uncorrelated."""
    parts = syntax.pieces(arguments[0], "|") if len(arguments) == 1 else []
    if len(parts) not in (2, 3) or any(parts[1:-1]):
        raise StaqrError(f"{call} takes effects, a bar and the grouping column: (1 + t | id).")
    if len(syntax.split(parts[-1], ":/")) > 1:
        raise StaqrError(f"{call}: make one column that labels the nested groups, and use that.")
    matrix = Matrix(tuple(syntax.products(parts[0], others, intercept=True)))
    return (ast.unparse(parse(parts[-1])),), matrix, {"correlated": False} if parts[2:] else {}


_TERMS: dict[str, tuple[Any, Reader]] = {
    "s": (PSpline, _one_column),
    "mrf": (MarkovRandomField, _one_column),
    "te": (Tensor, _two_columns),
    "lasso": (Lasso, _sum_of_columns),
    "alasso": (AdaptiveLasso, _sum_of_columns),
    "ridge": (Ridge, _sum_of_columns),
    "ssvs": (SSVS, _sum_of_columns),
    "re": (RandomEffects, _effects_by_group),
    "dpm": (DPM, _effects_by_group),
}


def separate(text: str, columns: Sequence[str]) -> tuple[str, str, list[tuple[str, str]]]:
    """Return a formula's left side, its linear part, and each other term's name and arguments."""
    sides = syntax.pieces(syntax.normalise(text, columns), "~")
    if len(sides) != 2 or not all(sides):
        raise StaqrError(f"The formula must look like 'y ~ x + s(z)', not {text[:80]!r}.")
    calls, plain = [], ""
    for sign, piece in syntax.split(sides[1], "+-"):
        call = _CALL.fullmatch(piece)
        if call and call[1] in _TERMS and len(syntax.split(piece, ":*/")) == 1:
            if sign == "-":
                raise StaqrError(f"{piece} cannot be subtracted in a formula: leave it out.")
            calls.append((call[1], call[2]))
        else:
            plain += f" {sign} {piece}"
    return sides[0], plain.strip(), calls


def read_formula(text: str, columns: Sequence[str], reserved: Collection[str] = ()) -> Formula:
    """Read and check a formula against the names of the columns.

    ``.`` stands for the columns that are neither ``reserved``, nor in the response, nor in a term.
    """
    response, plain, calls = separate(text, columns)
    if sum(syntax.has_dot(part) for part in [plain, *(inner for _, inner in calls)]) > 1:
        raise StaqrError("Only one part of a formula can take . for all other columns.")

    known = dict.fromkeys(columns)
    used = {*reserved, *columns_in(response, known)}

    def others() -> list[str]:
        return [column for column in columns if column not in used]

    def claim(expressions: Sequence[str], matrix: Matrix | None) -> None:
        for code in [*expressions, *(matrix.expressions if matrix else ())]:
            used.update(columns_in(code, known))

    # The part with the dot is read last, when the others have claimed their columns.
    requests, linear = {}, None
    for place in sorted(range(len(calls)), key=lambda k: syntax.has_dot(calls[k][1])):
        if syntax.has_dot(calls[place][1]):
            linear = Matrix(tuple(syntax.products(plain, (), intercept=True)))
            claim((), linear)
        requests[place] = _request(*calls[place], others())
        claim(requests[place].columns, requests[place].matrix)
    linear = linear or Matrix(tuple(syntax.products(plain, others(), intercept=True)))
    claim((), linear)
    return _share_intercept(Formula(response, linear, tuple(map(requests.pop, sorted(requests)))))


def _share_intercept(formula: Formula) -> Formula:
    """Keep the intercept in one place, and code the factors of other sums against it."""
    sums = [r.matrix for r in formula.requests if r.matrix and not r.expressions]
    taken = sum(() in matrix.products for matrix in sums)
    if taken > 1:
        raise StaqrError("Only one term can hold the intercept: write its 1 once.")
    if not taken and () not in formula.linear.products:
        return formula

    def without(matrix: Matrix) -> Matrix:
        return Matrix(((), *filter(None, matrix.products)), drop_intercept=True)

    requests = tuple(
        dataclasses.replace(r, matrix=without(r.matrix))
        if r.matrix and r.matrix in sums and () not in r.matrix.products
        else r
        for r in formula.requests
    )
    return Formula(formula.response, without(formula.linear) if taken else formula.linear, requests)


def _request(function: str, inner: str, others: Sequence[str]) -> Request:
    kind, reader = _TERMS[function]
    call = f"{function}({inner[:60]})"
    fields = dataclasses.fields(kind)
    unnamed = ("_", "column", "other_column", "effects", "group")
    allowed = [field.name for field in fields if not field.name.startswith(unnamed)]
    allowed += ["by"] * issubclass(kind, Centred)
    arguments, options, by = [], {}, None
    for argument in syntax.pieces(inner, ","):
        name, *value = syntax.pieces(argument, "=")
        if not value:
            arguments.append(argument)
        elif name not in allowed:
            raise unknown(f"option of {function}()", name, allowed)
        elif name == "by":
            by = ast.unparse(parse("=".join(value)))
        else:
            options[name] = _literal(call, name, "=".join(value))
    expressions, matrix, implied = reader(call, arguments, others)
    options |= {name: value for name, value in implied.items() if name in allowed}
    return Request(kind, expressions, matrix, options, by)


def _literal(call: str, name: str, code: str) -> Any:
    """Read an option: numbers, text, truth values and lists, with arithmetic such as ``2 * pi``."""
    tree = parse(code)
    with contextlib.suppress(TypeError, ValueError):
        return ast.literal_eval(tree)
    with contextlib.suppress(StaqrError):
        columns_in(code, ())
        return evaluate(code, pd.DataFrame(), {})
    raise StaqrError(f"{call}: {name} must be a plain value, not {code[:60]}.")
