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
from staqr.partitions.sharded import is_sharded, rowwise, summed
from staqr.partitions.tally import Moments, Tally

_BY_MOMENTS = ("center", "standardize", "scale")


def learn_transforms(codes: Iterable[str], data: pd.DataFrame) -> Memory:
    """Learn for every transform in some expressions, the inner ones first."""
    memory: Memory = {}
    for node in (node for code in codes for node in _transforms(parse(code))):
        if (key := ast.unparse(node)) in memory:
            continue
        values = _argument(data, ast.unparse(node.args[0]), dict(memory))
        if ast.unparse(node.func) in _BY_MOMENTS:
            moments = _moments(values)
            teach(node, np.array([moments.range.low, moments.range.high]), memory)
            memory[key] = with_moments(memory[key], moments)
        elif not is_sharded(values):
            teach(node, values, memory)
        else:
            tally = _tally(values)
            shares = np.linspace(0, 1, min(tally.n_rows, constants.QUANTILES))
            teach(node, tally.quantiles(shares, np.round), memory)
    return memory


def _transforms(node: ast.AST) -> Iterator[ast.Call]:
    for child in ast.iter_child_nodes(node):
        yield from _transforms(child)
    if isinstance(node, ast.Call) and node.args and ast.unparse(node.func) in STATEFUL:
        yield node


@rowwise
def _argument(data: pd.DataFrame, code: str, memory: Memory) -> Array:
    """Compute a transform's first argument."""
    return finite(code, evaluate(code, data, memory), data)


@summed
def _moments(values: Array) -> Moments:
    """Return the mean, the sum of squares and the range of each column."""
    return Moments.of(values.reshape(len(values), -1))


@summed
def _tally(values: Array) -> Tally:
    """Count the rows at each value."""
    return Tally.of(values.ravel())
