"""From the scale of a formula's left side, such as ``log(rent)``, back to the response's unit.

An increasing function of a quantile is the same quantile of that function, which is not so of a
mean. So only increasing steps are undone.
"""

import ast
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, reduce
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from staqr.errors import StaqrError, warn
from staqr.model.formula.expression import column_name, columns_in, display_name, evaluate, parse
from staqr.model.formula.transforms import transformed
from staqr.model.model import Model
from staqr.numerics.jit import Array


class Step(NamedTuple):
    """The ``inverse`` of a ``function`` in the left side. It grows like this ``power``."""

    inverse: Callable[[Array], Array]
    function: Callable[[Array], Array]
    power: float = 1.0


def _square(roots: Array) -> Array:
    if (roots < 0).any():
        warn("Some draws of a square root are negative. In the response's unit they count as 0.")
    return np.maximum(roots, 0) ** 2


_STEPS = {
    "log": Step(np.exp, np.log, np.inf),
    "log10": Step(partial(np.power, 10.0), np.log10, np.inf),
    "log2": Step(np.exp2, np.log2, np.inf),
    "log1p": Step(np.expm1, np.log1p, np.inf),
    "logit": Step(expit, lambda shares: logit(np.minimum(shares, 1)), 0.0),
    "sqrt": Step(_square, np.sqrt, 2.0),
    "I": Step(np.asarray, np.asarray),
}


@dataclass(frozen=True)
class Unit:
    """What is left of the left side, as ``code``, when some ``steps`` have been undone."""

    code: str
    steps: tuple[Step, ...] = ()

    @classmethod
    def nearest(cls, model: Model) -> "Unit":
        """Undo as many steps as can be."""
        node, steps = parse(model.left_side), []
        while not model.response.latent and (peeled := _peeled(node, model)):
            node, step = peeled
            steps.append(step)
        return cls(ast.unparse(node), tuple(steps))

    @classmethod
    def of(cls, model: Model, back_transform: bool) -> "Unit":
        """Undo all steps, down to a column of the data, or none."""
        if not back_transform:
            return cls(model.left_side)
        if model.response.latent:
            raise StaqrError("The quantiles of a binary response have no unit. Use predict_proba.")
        unit = cls.nearest(model)
        if column_name(parse(unit.code)) is None:
            raise StaqrError(
                f"back_transform cannot undo {unit.code}. It undoes log, log10, log2, log1p, "
                "logit, sqrt and increasing linear rescalings of one column. Transform the result "
                "of predict_draws yourself."
            )
        return unit

    @property
    def name(self) -> str:
        """What the values are of."""
        return display_name(self.code)

    @property
    def power(self) -> float:
        """The power like which the steps grow: 1 if linear, inf if exponential, 0 if bounded."""
        powers = [step.power for step in self.steps]
        return math.prod(powers) if all(powers) else 0.0

    def applied(self, values: Array) -> Array:
        """Take values to the left side's scale. One under the range of a logarithm gives -inf."""
        with np.errstate(divide="ignore", invalid="ignore"):
            result = reduce(lambda inner, step: step.function(inner), self.steps[::-1], values)
        return np.where(np.isnan(result), -np.inf, result)

    def __call__(self, values: Array) -> Array:
        with np.errstate(over="ignore"):
            result = reduce(lambda inner, step: step.inverse(inner), self.steps, values)
        if self.steps and np.isinf(result).any():
            raise StaqrError(
                f"Some quantiles of {self.name} are too large to compute. Check for rows far "
                "outside the fitted range."
            )
        return result


def _peeled(node: ast.expr, model: Model) -> tuple[ast.expr, Step] | None:
    """Return the operand of an outermost step that increases, and that step."""
    match node:
        case ast.Call(func=function, args=[inner, *_]) if column_name(node) is None:
            name = ast.unparse(function).rpartition(".")[2]
            if name in _STEPS:
                return inner, _STEPS[name]
            if name in ("center", "standardize", "scale"):
                return _rescaled(inner, _standardised(node, name, model))
        case ast.BinOp(left=left, op=ast.Add() | ast.Sub() | ast.Mult() | ast.Div(), right=right):
            columns = model.outline.columns
            varies = [bool(columns_in(ast.unparse(side), columns)) for side in (left, right)]
            if varies == [True, False]:
                return _rescaled(left, [ast.BinOp(v, node.op, right) for v in _PROBES])
            if varies == [False, True] and not isinstance(node.op, ast.Div):
                return _rescaled(right, [ast.BinOp(left, node.op, v) for v in _PROBES])
    return None


_PROBES = (ast.Constant(0.0), ast.Constant(1.0))


def _standardised(node: ast.Call, name: str, model: Model) -> list[ast.expr]:
    """Apply a transform, with what it learned, to zero and one."""
    more = [_number(argument) for argument in node.args[1:]]
    named = {str(keyword.arg): _number(keyword.value) for keyword in node.keywords}
    ends = transformed(name, [np.arange(2.0), *more], named, model.recipe.memory, ast.unparse(node))
    return [ast.Constant(end) for end in ends.tolist()]


def _rescaled(inner: ast.expr, ends: list[ast.expr]) -> tuple[ast.expr, Step] | None:
    """Invert the linear function that takes zero and one to the ``ends``, if it increases."""
    zero, one = map(_number, ends)
    step = Step(lambda values: (values - zero) / (one - zero), lambda x: zero + x * (one - zero))
    return (inner, step) if one > zero else None


def _number(node: ast.expr) -> float:
    return float(evaluate(ast.unparse(node), pd.DataFrame(), {}))
