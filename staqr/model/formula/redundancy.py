"""Columns of a table that only repeat others, as those of one-hot or spline encoders do."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from staqr.model.formula import constants
from staqr.numerics.jit import Array


@dataclass(frozen=True, eq=False)
class Redundancy:
    """Each of ``columns`` is a constant plus a combination of the ``kept`` ones.

    ``weights`` has a row for the constant and for each kept column, and ``slack`` is how far a
    column may stray from its combination.
    """

    columns: list[str]
    kept: list[str]
    weights: Array
    slack: Array

    @classmethod
    def none(cls) -> "Redundancy":
        """Leave out no column."""
        return cls([], [], np.empty((1, 0)), np.empty(0))

    @classmethod
    def of(cls, table: pd.DataFrame, names: Sequence[str], *, intercept: bool) -> "Redundancy":
        """Keep each of the named columns unless those before it, with the intercept, span it."""
        values = _with_constant(table, names, intercept)
        if not names or len(values) < 2 or not np.isfinite(values).all():
            return cls.none()
        single = any(table[name].dtype == "float32" for name in names)
        tolerance = constants.SINGLE_ROUNDING if single else constants.ROUNDING
        root = np.asarray(np.linalg.qr(values, mode="r"))
        basis, kept = np.zeros((len(root), 0)), np.zeros(root.shape[1], bool)
        for k, column in enumerate(root.T):
            rest = column - basis @ (basis.T @ column)
            rest -= basis @ (basis.T @ rest)  # twice, since the first leaves its own rounding
            if (length := np.linalg.norm(rest)) > tolerance * np.linalg.norm(column):
                basis, kept[k] = np.column_stack([basis, rest / length]), True
        if kept.sum() == len(values):  # too few rows to tell: they would fit any column
            return cls.none()
        weights = np.linalg.solve(basis.T @ root[:, kept], basis.T @ root[:, ~kept])
        return cls(
            [name for name, keep in zip(names, kept[1:], strict=True) if not keep],
            [name for name, keep in zip(names, kept[1:], strict=True) if keep],
            weights if intercept else np.pad(weights[:, 1:], [(1, 0), (0, 0)]),
            constants.SLACK * np.abs(values[:, 1:][:, ~kept[1:]]).max(axis=0) + 1e-10,
        )

    def broken(self, table: pd.DataFrame) -> Array:
        """Mark, as (row, column), where other data do not have the same relation."""
        expected = _with_constant(table, self.kept, True) @ self.weights
        observed = table[self.columns].to_numpy(float, na_value=np.nan)
        return np.asarray(np.abs(observed - expected) > self.slack)


def of_empty_cells(frame: pd.DataFrame, columns: Sequence[str]) -> Redundancy | None:
    """Find the dummies of factors' interactions that combinations without rows leave undetermined.

    If any other column is redundant too, that is for the fit to refuse.
    """
    of_cells = {name for name in columns if name.count("[") > 1 and "]:" in name}
    if not of_cells:
        return None
    redundancy = Redundancy.of(frame, sorted(columns, key=of_cells.__contains__), intercept=False)
    return redundancy if redundancy.columns and of_cells.issuperset(redundancy.columns) else None


def _with_constant(table: pd.DataFrame, names: Sequence[str], constant: bool) -> Array:
    values = table[list(names)].to_numpy(float, na_value=np.nan)
    return np.column_stack([np.full(len(table), float(constant)), values])
