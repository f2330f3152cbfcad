"""Normal priors with one variance."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import pandas as pd

from staqr.errors import require_positive
from staqr.numerics.jit import Array
from staqr.numerics.variates import Random
from staqr.terms.contract import Context, State
from staqr.terms.shrinkage import Shrinkage


@dataclass(frozen=True, eq=False, kw_only=True)
class Ridge(Shrinkage):
    """Normal priors with one variance, ``ridge(x1 + x2)``.

    Parameters
    ----------
    columns
        The numeric columns.
    a, b
        Shape and scale of the variance's inverse gamma prior. The shape is 0.001 by default, and 1
        for a binary response.
    standardise
        State the prior for standardised columns. Results are always for the columns as given.
    """

    a: float | None = None
    b: float = 0.001

    def __post_init__(self) -> None:
        super().__post_init__()
        require_positive("ridge: a", 1 if self.a is None else self.a)
        require_positive("ridge: b", self.b)

    @property
    def name(self) -> str:
        return "ridge"

    @property
    def variances(self) -> Sequence[str]:
        return ("variance",)

    def learn(self, data: pd.DataFrame, context: Context) -> Self:
        return replace(super().learn(data, context), a=self.a or context.vague_shape)

    def start(self, rng: Random) -> State:
        return {"variance": math.exp(rng.normal(-3.0))}

    def precision(self, state: State) -> Array:
        values: Array = self._spreads**2 / state["variance"]
        return values

    def log_prior(self, state: State) -> float:
        assert self.a is not None
        exponent = self.a + 1 + len(self.columns) / 2
        return float(-exponent * math.log(state["variance"]) - self.b / state["variance"])
