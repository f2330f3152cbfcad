"""The common part of terms that learn their variances."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import sparse

from staqr.errors import require_positive
from staqr.numerics.jit import Array
from staqr.numerics.variates import Random
from staqr.terms import constants
from staqr.terms.contract import Context, State, Term
from staqr.terms.summaries import Weighted, column_means


def canonical(matrix: Any) -> Any:
    """Return a CSR matrix whose ``data`` has a well-defined order."""
    result = sparse.csr_array(matrix, dtype=float)
    result.sum_duplicates()
    return result


def first_variance(rng: Random) -> float:
    """Draw a log-normal variance for a chain to start from."""
    return math.exp(rng.normal(constants.START_LOG_VARIANCE))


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
        return {name: self._unit**2 * first_variance(rng) for name in self.variances}

    def _log_hyperprior(self, variance: float) -> float:
        return -(self._shape + 1) * math.log(variance) - self._prior_scale / variance

    def _hyperprior_slope(self, variance: Any) -> Any:
        """Differentiate `_log_hyperprior` in the log variance."""
        return self._prior_scale / variance - self._shape - 1

    @property
    def _prior_scale(self) -> float:
        return self.b * self._unit**2


@dataclass(frozen=True, eq=False, kw_only=True)
class Centred(InverseGammaVariances):
    """Base of the terms whose prior leaves a constant free, which centring over the data fixes.

    The first constraint is that centring.
    """

    _constraints: Any = field(default=None, repr=False)

    def centred_on(self, rows: Weighted) -> Self:
        """Return a copy that is centred over these rows."""
        return replace(self, _constraints=column_means(rows, self.design).value[None])

    def constraints(self) -> Array:
        constraints: Array = self._constraints
        return constraints

    @property
    def centred(self) -> bool:
        return False  # the constraints centre it; a mean that they leave free is part of the effect

    def constant(self) -> Array:
        """Return the coefficients of the constant that the first constraint fixes."""
        return np.ones(self._constraints.shape[1])

    def _centre(self, direction: Array) -> Array:
        return np.asarray(direction - self._constraints[0] @ direction * self.constant())


@dataclass(frozen=True, eq=False, kw_only=True)
class Penalised(Centred):
    """Base of the terms with the prior ``exp(-coefficients' K coefficients / (2 variance))``."""

    _penalty: Any = field(default=None, repr=False)
    _rank: int = field(default=0, repr=False)

    @property
    def variances(self) -> Sequence[str]:
        return ("variance",)

    def structure(self) -> Any:
        return self._penalty

    def precision(self, state: State) -> Array:
        return np.asarray(self._penalty.data / state["variance"])

    def log_prior(self, state: State) -> float:
        variance = state["variance"]
        return self._log_hyperprior(variance) - 0.5 * self._rank * math.log(variance)

    def derivatives(self, state: State) -> tuple[Array, Array]:
        slope = self._hyperprior_slope(state["variance"]) - self._rank / 2
        return -self.precision(state)[None], np.array([slope])
