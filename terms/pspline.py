"""Bayesian P-splines (Lang and Brezger, 2004)."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from staqr.errors import require_integer
from staqr.numerics.design import Design
from staqr.numerics.jit import Array
from staqr.terms.basis import MOST_KNOTS, Basis
from staqr.terms.columns import numeric
from staqr.terms.contract import Axes, Context
from staqr.terms.penalised import Penalised, canonical


@dataclass(frozen=True, eq=False)
class PSpline(Penalised):
    """A smooth curve, ``s(x)``: B-splines whose coefficients follow a random walk.

    Parameters
    ----------
    column
        The numeric covariate.
    knots
        The number of equidistant knots over its range, both ends included.
    degree
        The degree of the B-splines.
    order
        The order of the random walk. 1 shrinks towards a constant and 2 towards a line.
    a, b
        Shape and scale of the variance's inverse gamma prior, for a response of unit spread.
        Both are 0.001 by default; for a binary response the shape is 1.
    """

    column: str
    knots: int = 20
    degree: int = 3
    order: int = 2
    _basis: Any = field(default=None, repr=False, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        require_integer(f"{self.name}: knots", self.knots, 3, MOST_KNOTS)
        require_integer(f"{self.name}: degree", self.degree, 1, 5)
        require_integer(f"{self.name}: order", self.order, 1, 2)

    @property
    def name(self) -> str:
        return f"s({self.column})"

    @property
    def columns(self) -> Sequence[str]:
        return (self.column,)

    def learn(self, data: pd.DataFrame, context: Context) -> Self:
        x = numeric(data, self.column, self.name)
        basis = Basis.over(x, self.knots, self.degree, self.order, self.name)
        learned = replace(
            super().learn(data, context),
            _basis=basis,
            _penalty=canonical(basis.penalty()),
            _rank=basis.size - self.order,
        )
        return replace(learned, _constraints=learned.design(data).column_means()[None])

    def design(self, data: pd.DataFrame) -> Design:
        index, distinct = pd.factorize(numeric(data, self.column, self.name))
        values, columns = self._basis.evaluate(distinct, self.name)
        return Design.from_rows(values, columns, self._basis.size, index)

    def axes(self) -> Axes:
        return {f"{self.name}.basis": range(self._basis.size)}

    def flat_directions(self) -> Mapping[str, Array]:
        _, *trends = self._basis.unpenalised()
        means = np.ravel(self._constraints)  # type: ignore[arg-type]
        return {f"the linear trend of {self.name}": trend - means @ trend for trend in trends}
