"""CHOLMOD's supernodal factorisation through scikit-sparse, behind the common interface."""

import importlib.util
import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from staqr.numerics.jit import Array
from staqr.numerics.triangle import Triangle


def is_installed() -> bool:
    """Tell whether the extra is there."""
    return importlib.util.find_spec("sksparse") is not None


def best_order(pattern: Any) -> Array:
    """Return each column's place in the ordering that CHOLMOD finds best."""
    from sksparse.cholmod import analyze

    matrix = sparse.csc_matrix(pattern + sparse.eye_array(pattern.shape[0]))
    matrix.indices, matrix.indptr = matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)
    return np.argsort(analyze(matrix, mode="supernodal", ordering_method="best").P())


@dataclass(frozen=True, eq=False)
class Cholmod:
    """The lower triangle of an ordered pattern by columns. CHOLMOD keeps the fill to itself."""

    starts: Array
    rows: Array
    operations: float

    @classmethod
    def analyse(cls, pattern: Any, operations: float) -> "Cholmod":
        """Store a symmetric pattern that is already ordered."""
        lower = sparse.csc_array(sparse.tril(pattern) + sparse.eye_array(pattern.shape[0]))
        lower.sum_duplicates()
        return cls(lower.indptr.astype(np.int32), lower.indices.astype(np.int32), operations)

    def factor(self, values: Array) -> "CholmodFactor":
        """Create a factor that reads ``values``."""
        return CholmodFactor(self, values)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "symbolic"}

    @cached_property
    def symbolic(self) -> Any:
        """CHOLMOD's analysis, which cannot travel to another process."""
        from sksparse.cholmod import analyze

        matrix = sparse.csc_matrix((np.ones(len(self.rows)), self.rows, self.starts))
        return analyze(matrix, mode="supernodal", ordering_method="natural")


class CholmodFactor:
    """``L`` with ``L L' = Q``."""

    def __init__(self, structure: Cholmod, values: Array) -> None:
        self._size = len(structure.starts) - 1
        self._matrix = sparse.csc_matrix((values, structure.rows, structure.starts))
        self._matrix.data = values
        self._factor = structure.symbolic.copy()
        self._order = self._factor.P()  # it may still reorder the elimination tree

    def factorise(self) -> float:
        from sksparse.cholmod import CholmodNotPositiveDefiniteError

        try:
            self._factor.cholesky_inplace(self._matrix)
        except CholmodNotPositiveDefiniteError:
            return math.nan
        return float(self._factor.logdet()) / 2

    def forward(self, vectors: Array) -> None:
        self.forward_columns(vectors[:, : self._size].T)

    def forward_columns(self, matrix: Array) -> None:
        matrix[:] = self._factor.solve_L(matrix[self._order], use_LDLt_decomposition=False)

    def backward(self, vector: Array) -> None:
        solved = self._factor.solve_Lt(vector[: self._size], use_LDLt_decomposition=False)
        vector[self._order] = solved

    def triangle(self) -> Triangle:
        lower = self._factor.copy().L()  # asking for it turns a factor into a simplicial one
        lower.sort_indices()
        lower.data[lower.indptr[:-1]] **= -1
        place, given = np.argsort(self._order), self._matrix.tocoo()
        low, high = np.sort([place[given.row], place[given.col]], axis=0)
        keys = np.repeat(np.arange(self._size), np.diff(lower.indptr)) * self._size + lower.indices
        positions = np.searchsorted(keys, low * self._size + high)
        pattern = lower.indptr.astype(np.uint32), lower.indices.astype(np.uint32)
        return Triangle(*pattern, lower.data, self._order, positions)
