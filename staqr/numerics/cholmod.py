"""CHOLMOD's supernodal factorisation through scikit-sparse, behind the common interface."""

import importlib
import math
import warnings
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any

import numpy as np
from scipy import sparse

from staqr.numerics.jit import Array
from staqr.numerics.triangle import Cost, Triangle, cheapest_tail, locate, lower_triangle


def is_installed() -> bool:
    """Tell whether scikit-sparse is there, in a version that works."""
    return _library() is not None


@cache
def _library() -> Any:
    try:
        package, module = map(importlib.import_module, ["sksparse", "sksparse.cholmod"])
    except ImportError:  # also when SuiteSparse itself is gone
        return None
    # Version 0.5.0 is supernodal only for a first factorisation, and never frees an exported one.
    known = hasattr(module, "analyze") or hasattr(module, "CholeskyFactor")
    return module if known and getattr(package, "__version__", None) != "0.5.0" else None


def _analyse(matrix: Any, order: str) -> "_Version4 | _Version5":
    """Analyse the lower triangle of a matrix with 32-bit indices, in this way of ordering it."""
    library = _library()
    if hasattr(library, "analyze"):
        return _Version4(library.analyze(matrix, mode="supernodal", ordering_method=order))
    return _Version5(library.CholeskyFactor(matrix, order=order, supernodal_mode="supernodal"))


@dataclass(frozen=True)
class _Version4:
    """A factor of scikit-sparse 0.4."""

    factor: Any

    def order(self) -> Array:
        return np.asarray(self.factor.P())

    def factorise(self, matrix: Any) -> None:
        self.factor.cholesky_inplace(matrix)

    def solve(self, right: Array, system: str) -> Any:
        return getattr(self.factor, f"solve_{system}")(right, use_LDLt_decomposition=False)

    def lower(self) -> Any:
        return self.factor.copy().L()  # asking for it turns a factor into a simplicial one


@dataclass(frozen=True)
class _Version5:
    """A factor of scikit-sparse 0.5."""

    factor: Any

    def order(self) -> Array:
        return np.array(self.factor.perm)

    def factorise(self, matrix: Any) -> None:
        self.factor.factorize(matrix, ldl=False)

    def solve(self, right: Array, system: str) -> Any:
        with warnings.catch_warnings():  # it takes pivots in different units for a singularity
            warnings.filterwarnings("ignore", "Matrix is nearly singular")
            return self.factor.solve(right, system=system)

    def lower(self) -> Any:
        return self.factor.copy().factor.copy()  # its L drops zeros, which the inverse fills in


def best_order(pattern: Any) -> Array:
    """Return each column's place in the ordering that CHOLMOD finds best."""
    matrix = sparse.csc_matrix(pattern + sparse.eye_array(pattern.shape[0]))
    matrix.indices, matrix.indptr = matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)
    return np.argsort(_analyse(matrix, "best").order())


@dataclass(frozen=True, eq=False)
class Cholmod:
    """The lower triangle of an ordered pattern by columns. CHOLMOD keeps the fill to itself."""

    starts: Array
    rows: Array
    cost: Cost

    @classmethod
    def analyse(cls, pattern: Any, cost: Cost) -> "Cholmod":
        """Store a symmetric pattern that is already ordered."""
        lower = lower_triangle(pattern)
        return cls(lower.indptr.astype(np.int32), lower.indices.astype(np.int32), cost)

    def factor(self, values: Array) -> "CholmodFactor":
        """Create a factor that reads ``values``."""
        return CholmodFactor(self, values)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "symbolic"}

    @cached_property
    def symbolic(self) -> _Version4 | _Version5:
        """CHOLMOD's analysis, which cannot travel to another process."""
        matrix = sparse.csc_matrix((np.ones(len(self.rows)), self.rows, self.starts))
        return _analyse(matrix, "natural")


class CholmodFactor:
    """``L`` with ``L L' = Q``."""

    def __init__(self, structure: Cholmod, values: Array) -> None:
        self._size = len(structure.starts) - 1
        self._matrix = sparse.csc_matrix((values, structure.rows, structure.starts))
        self._matrix.data = values
        self._factor = replace(structure.symbolic, factor=structure.symbolic.factor.copy())
        self._order = self._factor.order()  # it may still reorder the elimination tree

    def factorise(self) -> float:
        try:
            self._factor.factorise(self._matrix)
        except _library().CholmodNotPositiveDefiniteError:
            return math.nan
        return float(self._factor.factor.logdet()) / 2

    def forward(self, vectors: Array) -> None:
        self.forward_columns(vectors[:, : self._size].T)

    def forward_columns(self, matrix: Array) -> None:
        matrix[:] = self._factor.solve(matrix[self._order], "L")

    def backward(self, vector: Array) -> None:
        vector[self._order] = self._factor.solve(vector[: self._size], "Lt")

    def triangle(self) -> Triangle:
        lower = self._factor.lower()
        lower.sort_indices()
        tail_size = cheapest_tail(np.diff(lower.indptr)).tail_size
        leading = self._size - tail_size
        starts = lower.indptr[: leading + 1].astype(np.uint32)
        rows = lower.indices[: starts[-1]].astype(np.uint32)
        tail = lower[leading:, leading:].toarray(order="F")
        values = np.append(lower.data[: len(rows)], tail.T)
        values[starts[:-1]] **= -1
        place, entries = np.argsort(self._order), self._matrix.tocoo()
        positions = locate(starts, rows, self._size, place[entries.row], place[entries.col])
        return Triangle(starts, rows, values, tail_size, self._order, positions)
