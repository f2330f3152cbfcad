"""The distribution of numbers that each stand for an interval, as rounded ones do."""

from dataclasses import dataclass, replace

import numpy as np

from staqr.numerics.jit import Array

_CELLS = 64  # for each factor of e in the distance from the centre
_NODES = np.sinh(np.arange(-55 * _CELLS, 55 * _CELLS + 1) / _CELLS)  # 24 powers of ten each way
_WINDOW = (np.arange(32) + 0.5) / 32


@dataclass(frozen=True, eq=False)
class Smear:
    """The weight ``below`` each node of a grid, from ``n_rows`` rows.

    The grid is fixed, so partitions add up. Its cells grow from the ``centre``, where they are
    ``finest``, in proportion to their distance from it.
    """

    below: Array
    n_rows: float
    centre: float
    finest: float

    @classmethod
    def of(
        cls,
        values: Array,
        widths: Array,
        weights: Array,
        n_rows: float,
        centre: float,
        finest: float,
    ) -> "Smear":
        """Spread each weight evenly over a width around its value."""
        middles, reach = values - centre, finest * _NODES[-1]
        starts, ends = np.clip([middles - widths / 2, middles + widths / 2], -reach, reach) / finest
        first, last = _node_after(starts), _node_after(ends)
        below = np.cumsum(np.bincount(last, weights, len(_NODES)))
        if len(wide := np.flatnonzero(first < last)):
            first, last, starts = first[wide], last[wide], starts[wide]
            heights, size = weights[wide] / (ends[wide] - starts), len(below)
            count, height, offset = (
                np.cumsum(np.bincount(first, term, size) - np.bincount(last, term, size))
                for term in (None, heights, heights * starts)
            )
            below += np.where(count, height * _NODES - offset, 0)  # or rounding would be left over
        return cls(below, n_rows, centre, finest)

    def __add__(self, other: "Smear") -> "Smear":
        return replace(self, below=self.below + other.below, n_rows=self.n_rows + other.n_rows)

    def quantiles(self, probabilities: Array) -> Array:
        """Average the quantile function over one row's weight, which interpolates between rows."""
        shares = np.add.outer((self.n_rows - 1) * probabilities, _WINDOW) / self.n_rows
        nodes = np.interp(shares * self.below[-1], np.maximum.accumulate(self.below), _NODES)
        return np.asarray(self.centre + self.finest * nodes.mean(axis=-1))


def _node_after(places: Array) -> Array:
    nodes = np.ceil(np.arcsinh(places) * _CELLS) + len(_NODES) // 2
    return np.asarray(nodes.clip(1, len(_NODES) - 1).astype(np.intp))
