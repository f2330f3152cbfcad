"""Teaching a formula's transforms, such as ``center(x)`` and ``bs(x, 5)``, from all the rows."""

import ast
from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd

from staqr.model.formula import constants
from staqr.model.formula.expression import evaluate, parse, teach
from staqr.model.formula.matrix import finite
from staqr.model.formula.transforms import STATEFUL, Memory, with_moments
from staqr.numerics.jit import Array
from staqr.partitions.parts import Parts
from staqr.partitions.tally import Moments, Tally

_BY_MOMENTS = ("center", "standardize", "scale")


def learn_transforms(codes: Iterable[str], data: Parts[pd.DataFrame]) -> Memory:
    """Learn for every transform in some expressions, the inner ones first."""
    memory: Memory = {}
    for node in (node for code in codes for node in _transforms(parse(code))):
        if (key := ast.unparse(node)) in memory:
            continue
        values = data.map(_argument, ast.unparse(node.args[0]), dict(memory))
        if ast.unparse(node.func) in _BY_MOMENTS:
            moments = values.total(_moments)
            teach(node, np.array([moments.range.low, moments.range.high]), memory)
            memory[key] = with_moments(memory[key], moments)
        elif values.in_memory:
            teach(node, values.whole, memory)
        else:
            tally = values.total(_tally)
            shares = np.linspace(0, 1, min(tally.rows, constants.QUANTILES))
            teach(node, tally.quantiles(shares, np.round), memory)
    return memory


def _transforms(node: ast.AST) -> Iterator[ast.Call]:
    for child in ast.iter_child_nodes(node):
        yield from _transforms(child)
    if isinstance(node, ast.Call) and node.args and ast.unparse(node.func) in STATEFUL:
        yield node


def _argument(data: pd.DataFrame, code: str, memory: Memory) -> Array:
    """Compute a transform's first argument."""
    return finite(code, evaluate(code, data, memory), data)


def _moments(values: Array) -> Moments:
    """Return the mean, the sum of squares and the range of each column."""
    return Moments.of(values.reshape(len(values), -1))


def _tally(values: Array) -> Tally:
    """Count the rows at each value."""
    return Tally.of(values.ravel())
