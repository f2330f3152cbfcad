"""The expressions inside a formula: checked first, then interpreted. Nothing is ever ``eval``-ed.

A formula may come from a saved file, so only column names, literals, arithmetic, comparisons,
patsy's built-ins and NumPy's mathematical functions have a meaning here.
"""

import ast
import contextlib
import operator
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import patsy.builtins
from scipy import special

from staqr.errors import StaqrError, listing, unknown
from staqr.model.formula import constants
from staqr.model.formula.transforms import STATEFUL, TICKS, Memory, transformed
from staqr.terms.dates import days, is_time

_MATHS = (
    "abs absolute arccos arccosh arcsin arcsinh arctan arctanh cbrt ceil cos cosh exp exp2 expm1 "
    "floor log log10 log1p log2 logit round sign sin sinh sqrt square tan tanh"
)
_ARITY = dict.fromkeys(_MATHS.split(), 1) | {"clip": 3, "where": 3}
_ARITY |= dict.fromkeys(["arctan2", "hypot", "maximum", "minimum", "mod", "power"], 2)
_CONTRASTS = ("Treatment", "Sum", "Helmert", "Diff", "Poly")
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.FloorDiv: np.floor_divide,
    ast.Mod: np.mod,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
}
_LOGIC: dict[type, Callable[..., Any]] = {
    ast.BitAnd: np.logical_and,
    ast.BitOr: np.logical_or,
    ast.Invert: np.logical_not,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}


@dataclass(frozen=True)
class Factor:
    """The value of ``C(values, contrast, levels)``."""

    data: Any
    contrast: Any = None
    levels: Any = None


def parse(code: str) -> ast.expr:
    """Parse one expression."""
    try:
        tree = ast.parse(code.strip(), mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise StaqrError(
            f"Cannot read {code[:80]!r} in the formula. Terms are joined with +, and a column name "
            "with spaces goes in backticks: `living area`."
        ) from None
    nodes: list[ast.AST] = [tree]
    for _ in range(constants.DEEPEST_NESTING):
        nodes = [child for node in nodes for child in ast.iter_child_nodes(node)]
    if nodes:
        raise StaqrError(
            f"An expression in the formula nests more than {constants.DEEPEST_NESTING} levels "
            "deep. Compute it as a column first."
        )
    return tree


def column_name(node: ast.expr) -> str | None:
    """Return the column that a node names: ``x``, ``a.b`` or ``Q("a b")``; else None."""
    match node:
        case ast.Name(id=name):
            return name
        case ast.Attribute(value=ast.Name() | ast.Attribute() as inner, attr=part):
            start = column_name(inner)
            return None if start is None else f"{start}.{part}"
        case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=str(name))], keywords=[]):
            return name
    return None


def display_name(code: str) -> str:
    """Name an expression's value: a column keeps its own name."""
    return column_name(parse(code)) or code


def labelled_column(code: str) -> str | None:
    """Return the column whose values are an expression's labels, as in ``g`` and ``C(g)``."""
    with contextlib.suppress(StaqrError):
        match node := parse(code):
            case ast.Call(func=ast.Name(id="C"), args=[first, *_]):
                return column_name(first)
        return column_name(node)
    return None


def columns_in(code: str, available: Collection[str] | None = None) -> list[str]:
    """Check that an expression is allowed, and list the columns that it reads.

    Unless the ``available`` ones are given, every name is taken for a column.
    """
    columns: list[str] = []

    def visit(node: ast.expr) -> None:
        name = column_name(node)
        if name is not None and (available is None or name in available):
            columns.append(name)
        elif name is None:
            for child in _operands(node):
                visit(child)
        elif _constant(name) is None:
            raise unknown("column", name, () if available is None else available)

    visit(parse(code))
    return columns


def _constant(name: str) -> Any:
    if name in _CONTRASTS:
        return getattr(patsy, name)
    return {"pi": np.pi, "np.pi": np.pi, "np.e": np.e}.get(name)


def _function_name(node: ast.Call) -> str:
    name = column_name(node.func) or ast.unparse(node.func)
    bare = name.removeprefix("np.").removeprefix("numpy.")
    if bare in _ARITY:
        # NumPy would take a further argument as the array to write into.
        if len(node.args) != _ARITY[bare] or node.keywords:
            raise StaqrError(f"{name}() in a formula takes {_ARITY[bare]} unnamed argument(s).")
        return bare
    if name == "Surv":
        raise StaqrError(
            "In place of Surv(time, status), write 'time ~ ...' and pass event='status': a column "
            "that is 1 or true where the event was seen. Late entry is not supported."
        )
    if name == "offset":
        raise StaqrError("In place of offset(z) in the formula, pass offset='z': a column's name.")
    known = ("I", "C", *STATEFUL, *_CONTRASTS)
    if name not in known:
        raise StaqrError(
            f"The function {name[:60]}() is not allowed here. Expressions may use "
            f"{listing(known, 8)} and NumPy's mathematical functions. Compute anything else as a "
            "column first; terms such as s() can only be added, not nested or multiplied."
        )
    return name


def _operands(node: ast.expr) -> list[ast.expr]:
    """Return the sub-expressions of an allowed node, and refuse every other."""
    allowed = _OPERATORS | _LOGIC
    match node:
        case ast.Constant(value=int() | float() | str() | None):
            return []
        case ast.BinOp(left=left, op=op, right=right) if type(op) in allowed:
            return [left, right]
        case ast.UnaryOp(op=sign, operand=operand) if type(sign) in allowed:
            return [operand]
        case ast.Compare(left=left, ops=[test], comparators=[right]) if type(test) in allowed:
            return [left, right]
        case ast.List(elts=items) | ast.Tuple(elts=items):
            return items
        case ast.Call(args=arguments, keywords=keywords) if all(k.arg for k in keywords):
            _function_name(node)
            return [*arguments, *(keyword.value for keyword in keywords)]
    raise StaqrError(
        f"{ast.unparse(node)[:80]!r} is not allowed in a formula. Use column names, numbers, "
        "arithmetic, comparisons and mathematical functions, or compute it as a column first."
    )


def evaluate(code: str, data: pd.DataFrame, memory: Memory) -> Any:
    """Compute an expression. Transforms that are not yet in ``memory`` learn from ``data``."""
    with _computing(code):
        return _evaluate(parse(code), data, memory)


def teach(node: ast.Call, values: Any, memory: Memory) -> None:
    """Let a transform learn from these ``values`` of its first argument."""
    with _computing(ast.unparse(node)):
        others = [_evaluate(child, pd.DataFrame(), memory) for child in _operands(node)[1:]]
        _applied(node, [values, *others], memory)


@contextlib.contextmanager
def _computing(code: str) -> Iterator[None]:
    try:
        with np.errstate(all="ignore"):  # the caller names the rows that are not finite
            yield
    except StaqrError:
        raise
    except Exception as error:
        raise StaqrError(f"Cannot compute {code} in the formula: {error}") from error


def _evaluate(node: ast.expr, data: pd.DataFrame, memory: Memory) -> Any:
    name = column_name(node)
    if name is not None:
        value = data[name] if name in data else _constant(name)
        if value is None:
            raise unknown("column", name, data.columns)
        return value
    values = [_evaluate(child, data, memory) for child in _operands(node)]
    match node:
        case ast.Constant(value=constant):
            return constant
        case ast.BinOp(op=op) | ast.UnaryOp(op=op) | ast.Compare(ops=[op]):
            if type(op) in _LOGIC:
                return _LOGIC[type(op)](*values)
            return _OPERATORS[type(op)](*(_floats(value, memory) for value in values))
        case ast.Call():
            return _applied(node, values, memory)
    return values


def _floats(value: Any, memory: Memory) -> Any:
    """Arithmetic is on floats: integers would overflow, and text or lists would be repeated."""
    if isinstance(value, list):
        raise TypeError("a list cannot take part in arithmetic")
    if is_time(value):
        return days(value) * memory.get(TICKS, {}).get(value.name, 1)
    return np.asarray(value, dtype=np.float64)


def _applied(node: ast.Call, values: list[Any], memory: Memory) -> Any:
    name, arguments = _function_name(node), values[: len(node.args)]
    named = {str(k.arg): v for k, v in zip(node.keywords, values[len(arguments) :], strict=True)}
    if name in _ARITY:
        function = special.logit if name == "logit" else getattr(np, name)
        return function(*(_floats(value, memory) for value in arguments))
    if name == "C":
        return Factor(*arguments, **named)
    if name == "I":
        return patsy.builtins.I(*arguments, **named)
    if name in _CONTRASTS:
        return getattr(patsy, name)(*arguments, **named)
    arguments = [_floats(arguments[0], memory), *arguments[1:]]
    return transformed(name, arguments, named, memory, ast.unparse(node))
