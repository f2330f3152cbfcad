"""An increasing broken line for each row."""

from dataclasses import dataclass

import numpy as np

from staqr.numerics.jit import Array


@dataclass(frozen=True, eq=False)
class BrokenLines:
    """Through the points ``(x, y)``, as (row, point), and on with ``end_slopes`` as (row, 2).

    Where several points have the same ``x``, the line takes the greatest ``y``.
    """

    x: Array
    y: Array
    end_slopes: Array

    def __call__(self, values: Array) -> Array:
        """Evaluate at (row, value)."""
        passed = np.zeros(np.broadcast_shapes(values.shape, (len(self.x), 1)), np.int64)
        for column in self.x.T:
            passed += values >= column[:, None]
        runs, rises = np.diff(self.x), np.diff(self.y)
        inner = np.divide(rises, runs, out=np.zeros(runs.shape), where=runs > 0)
        slopes = np.column_stack([self.end_slopes[:, 0], inner, self.end_slopes[:, 1]])
        rows, start = np.arange(len(self.x))[:, None], np.maximum(passed - 1, 0)
        return np.asarray(
            self.y[rows, start] + slopes[rows, passed] * (values - self.x[rows, start])
        )

    @property
    def inverse(self) -> "BrokenLines":
        """The lines that undo these."""
        return BrokenLines(self.y, self.x, 1 / self.end_slopes)
