"""Teaching a formula's transforms, such as ``center(x)`` and ``bs(x, 5)``, from all the rows."""

import ast
from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd

from staqr.model.formula.expression import evaluate, parse, teach
from staqr.model.formula.matrix import finite
from staqr.model.formula.transforms import STATEFUL, Memory, with_moments
from staqr.numerics.jit import Array
from staqr.partitions.parts import Parts
from staqr.partitions.tally import Moments, Tally

_BY_MOMENTS = ("center", "standardize", "scale")
_QUANTILES = 100_001


def learn_transforms(codes: Iterable[str], data: Parts[pd.DataFrame]) -> Memory:
    """Learn for every transform in some expressions, the inner ones first."""
    memory: Memory = {}
    for node in (node for code in codes for node in _transforms(parse(code))):
        if (key := ast.unparse(node)) in memory:
            continue
        values = data.map(_argument, ast.unparse(node.args[0]), dict(memory))
        if ast.unparse(node.func) in _BY_MOMENTS:
            found = values.total(lambda own: Moments.of(own.reshape(len(own), -1)))
            teach(node, np.array([found.range.low, found.range.high]), memory)
            memory[key] = with_moments(memory[key], found)
        elif values.in_memory:
            teach(node, values.whole, memory)
        else:
            tally = values.total(lambda own: Tally.of(own.ravel()))
            teach(
                node,
                tally.quantiles(np.linspace(0, 1, min(tally.rows, _QUANTILES)), np.round),
                memory,
            )
    return memory


def _transforms(node: ast.AST) -> Iterator[ast.Call]:
    for child in ast.iter_child_nodes(node):
        yield from _transforms(child)
    if isinstance(node, ast.Call) and node.args and ast.unparse(node.func) in STATEFUL:
        yield node


def _argument(data: pd.DataFrame, code: str, memory: Memory) -> Array:
    return finite(code, evaluate(code, data, memory), data)
