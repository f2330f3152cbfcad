"""The terms that a formula calls by name, such as ``s(x, knots=10)``, and their arguments."""

import ast
import contextlib
import dataclasses
import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
import pandas as pd

from staqr import terms
from staqr.errors import StaqrError, unknown
from staqr.model.formula import mgcv, syntax
from staqr.model.formula.expression import columns_in, display_name, evaluate, parse
from staqr.model.formula.frame import product_name
from staqr.model.formula.matrix import Matrix
from staqr.terms import Term
from staqr.terms.columns import is_measured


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
        term = self.kind(*leading, *map(product_name, self.expressions), **self.options)
        return term if self.by is None else terms.By(term, display_name(self.by))


Reader = Callable[[str, list[str], Sequence[str]], Any]
"""Takes a call's text, its unnamed arguments and the columns that ``.`` stands for. Returns, for
each term, its expressions, its matrix and the options that the syntax implies."""


def _one_column(call: str, arguments: list[str], others: Sequence[str]) -> Any:
    if len(arguments) != 1:
        surface = " A surface is te(x, z)." * (len(arguments) == 2)
        raise StaqrError(
            f"{call} takes one column, then options by name, as in s(x, knots=10).{surface}"
        )
    return _any_columns(call, arguments, others)


def _two_columns(call: str, arguments: list[str], others: Sequence[str]) -> Any:
    if len(arguments) != 2:
        raise StaqrError(
            f"{call} takes two columns, then options by name, as in te(x, z, knots=8)."
            + " A curve is s(x)." * (len(arguments) == 1)
        )
    return _any_columns(call, arguments, others)


def _any_columns(call: str, arguments: list[str], others: Sequence[str]) -> Any:
    trees = [parse(argument) for argument in arguments]
    if any(isinstance(tree, ast.Constant) for tree in trees):
        raise StaqrError(f"{call} takes columns, and then options by name, as in name=value.")
    return [(tuple(map(ast.unparse, trees)), None, {})]


def _sum_of_columns(call: str, arguments: list[str], others: Sequence[str]) -> Any:
    """Read ``x1 + x2``. The model's intercept joins the term only if a ``1`` is written."""
    if len(arguments) != 1:
        raise StaqrError(f"{call} takes one sum of columns, such as x1 + x2, then options by name.")
    return [((), Matrix(tuple(syntax.products(arguments[0], others, intercept=False))), {})]


def _effects_by_group(call: str, arguments: list[str], others: Sequence[str]) -> Any:
    """Read ``1 + t | id``. As in lme4, the 1 is implied and ``||`` means uncorrelated.

    The groups are a sum of products too, so ``a / b`` gives one term for ``a`` and one for ``a:b``.
    """
    parts = syntax.pieces(arguments[0], "|") if len(arguments) == 1 else []
    if len(parts) not in (2, 3) or any(parts[1:-1]):
        raise StaqrError(f"{call} takes effects, a bar and the grouping column: (1 + t | id).")
    groupings = [] if syntax.has_dot(parts[-1]) else syntax.products(parts[-1], (), intercept=False)
    if not (groupings and all(groupings)):
        raise StaqrError(f"{call}: name the grouping columns after the bar, as in (1 | a / b).")
    matrix = Matrix(tuple(syntax.products(parts[0], others, intercept=True)))
    names = [":".join(ast.unparse(parse(code)) for code in product) for product in groupings]
    return [((name,), matrix, {"correlated": False} if parts[2:] else {}) for name in names]


Calls = Mapping[str, tuple[Any, Reader]]
"""The terms that a formula may call, by name: their classes, and how their arguments are read."""

BUILT_IN: Calls = {
    "s": (terms.PSpline, _one_column),
    "mrf": (terms.MarkovRandomField, _one_column),
    "te": (terms.Tensor, _two_columns),
    "ti": (terms.Interaction, _two_columns),
    "lasso": (terms.Lasso, _sum_of_columns),
    "alasso": (terms.AdaptiveLasso, _sum_of_columns),
    "ridge": (terms.Ridge, _sum_of_columns),
    "ssvs": (terms.SSVS, _sum_of_columns),
    "re": (terms.RandomEffects, _effects_by_group),
    "dpm": (terms.DPM, _effects_by_group),
}


def known_calls(classes: Sequence[type[Term]]) -> Calls:
    """Add the user's classes, whose first fields are columns, under their names in lower case."""
    calls = dict(BUILT_IN)
    for kind in classes:
        if not dataclasses.is_dataclass(kind) or kind.__name__.lower() in calls:
            raise StaqrError(
                f"For a formula to call it, {kind.__name__} must be a dataclass with a name that "
                "no other term has."
            )
        calls[kind.__name__.lower()] = kind, _any_columns
    return calls


def read_call(function: str, inner: str, kinds: Calls, others: Sequence[str]) -> list[Request]:
    """Read the arguments of one call. ``others`` are the columns that ``.`` stands for."""
    kind, reader = kinds[function]
    call = f"{function}({inner[:60]})"
    split = [syntax.pieces(argument, "=") for argument in syntax.pieces(inner, ",")]
    arguments = [parts[0] for parts in split if len(parts) == 1]
    named = {name: "=".join(value) for name, *value in split if value}
    built_in = function in BUILT_IN
    smooth = kind in (terms.PSpline, terms.Tensor, terms.Interaction)
    if smooth and "bs" in named:
        raise mgcv.basis_hint(call, named["bs"])
    varies = reader not in (_sum_of_columns, _effects_by_group)
    allowed = _options(kind, built_in) + ["by"] * varies
    allowed += ["k"] * smooth + ["shape"] * (kind is terms.PSpline)
    for name in named:
        if name not in allowed:
            raise unknown(f"option of {function}()", name, allowed)
    by = ast.unparse(parse(named.pop("by"))) if "by" in named else None
    options = {name: _literal(call, name, code) for name, code in named.items()}
    if smooth and "k" in options:
        options = mgcv.with_knots(call, options, pair=kind is not terms.PSpline)
    if kind is terms.PSpline and "shape" in options:
        kind = terms.ShapedSpline
        if clashing := sorted(set(options) - set(_options(kind, built_in))):
            raise StaqrError(f"{call}: shape= does not go with {clashing[0]}=.")
    try:
        if not built_in:
            inspect.signature(kind).bind(*arguments, **options)
    except TypeError as error:
        raise StaqrError(f"{call} takes columns, then options by name: {error}.") from None
    requests = []
    for codes, matrix, implied in reader(call, arguments, others):
        accepted = {name: value for name, value in implied.items() if name in allowed}
        requests.append(Request(kind, codes, matrix, options | accepted, by))
    return requests


def _options(kind: Any, built_in: bool) -> list[str]:
    unnamed = ("_", "column", "other_column", "effects", "group") if built_in else ("_",)
    return [field.name for field in dataclasses.fields(kind) if not field.name.startswith(unnamed)]


def _literal(call: str, name: str, code: str) -> Any:
    """Read an option: numbers, text, truth values and lists, with arithmetic such as ``2 * pi``."""
    tree = parse(code := f"[{code[2:-1]}]" if code[:2] + code[-1:] == "c()" else code)  # R's list
    with contextlib.suppress(TypeError, ValueError):
        return ast.literal_eval(tree)
    with contextlib.suppress(StaqrError):
        columns_in(code, ())
        return evaluate(code, pd.DataFrame(), {})
    raise StaqrError(f"{call}: {name} must be a plain value, not {code[:60]}.")


def uncorrelated(requests: Sequence[Request], table: pd.DataFrame) -> tuple[Request, ...]:
    """Make one term of lme4's ``(1 | id) + (0 + t | id)``, which is ``(1 + t || id)``."""
    merged: list[Request] = []
    places: dict[tuple[str, ...], int] = {}
    for request in requests:
        products = request.matrix.products if request.matrix else ()
        single = request.kind is terms.RandomEffects and len(products) == 1 and not request.options
        single = single and all(_is_number(code, table) for code in products[0])
        place = places.setdefault(request.expressions, len(merged)) if single else len(merged)
        if place == len(merged):
            merged.append(request)
            continue
        matrix = Matrix(tuple(sorted({*cast(Matrix, merged[place].matrix).products, *products})))
        merged[place] = dataclasses.replace(request, matrix=matrix, options={"correlated": False})
    return tuple(merged)


def _is_number(code: str, table: pd.DataFrame) -> bool:
    """Tell whether an expression gives one numeric column, unlike a factor or a basis."""
    with contextlib.suppress(StaqrError):
        value = evaluate(code, table, {})
        return np.ndim(value) == 1 and is_measured(value)
    return False
