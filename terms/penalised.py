"""The common part of terms whose precision is one penalty matrix over one variance."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import pandas as pd
from scipy import sparse

from staqr.errors import require_positive
from staqr.numerics.jit import Array
from staqr.numerics.variates import Random
from staqr.terms.contract import Context, State, Term


def canonical(matrix: Any) -> Any:
    """Return a CSR matrix whose ``data`` has a well-defined order."""
    result = sparse.csr_array(matrix, dtype=float)
    result.sum_duplicates()
    return result


@dataclass(frozen=True, eq=False, kw_only=True)
class InverseGammaVariances(Term):
    """Base of the terms whose ``variances`` are inverse gamma.

    The shape is ``a`` and the scale ``b * unit**2``, so the prior follows the response's unit.
    """

    a: float | None = None
    b: float = 0.001
    _unit: float = field(default=1.0, repr=False)
    _shape: float = field(default=1.0, repr=False)

    def __post_init__(self) -> None:
        require_positive(f"{self.name}: a", 1 if self.a is None else self.a)
        require_positive(f"{self.name}: b", self.b)

    def learn(self, data: pd.DataFrame, context: Context) -> Self:
        return replace(self, _unit=context.unit, _shape=self.a or context.vague_shape)

    def start(self, rng: Random) -> State:
        return {name: self._unit**2 * math.exp(rng.normal(-3.0)) for name in self.variances}

    def _log_hyperprior(self, variance: float) -> float:
        return -(self._shape + 1) * math.log(variance) - self.b * self._unit**2 / variance


@dataclass(frozen=True, eq=False, kw_only=True)
class Penalised(InverseGammaVariances):
    """Base of the terms with the prior ``exp(-coefficients' K coefficients / (2 variance))``."""

    _penalty: Any = field(default=None, repr=False)
    _rank: int = field(default=0, repr=False)
    _constraints: Array | None = field(default=None, repr=False)

    @property
    def variances(self) -> Sequence[str]:
        return ("variance",)

    def structure(self) -> Any:
        return self._penalty

    def precision(self, state: State) -> Array:
        values: Array = self._penalty.data / state["variance"]
        return values

    def constraints(self) -> Array | None:
        return self._constraints

    def log_prior(self, state: State) -> float:
        variance = state["variance"]
        return self._log_hyperprior(variance) - 0.5 * self._rank * math.log(variance)
