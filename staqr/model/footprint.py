"""What the layout of a joint precision needs to know of the designs."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from staqr.model.constants import SMALL_TERM
from staqr.numerics.design import Design
from staqr.numerics.jit import Array
from staqr.partitions.merging import First
from staqr.partitions.sharded import summed


@dataclass(frozen=True, eq=False)
class Footprint:
    """For each term: its size, whether its design is ``dense``, and its entries' mean square.

    Terms in the ``border`` get full columns of the precision. The ``pattern`` marks the pairs of
    the other terms' coefficients that share a row. A row stores ``width`` entries in all.
    """

    sizes: tuple[int, ...]
    dense: Array
    squares: Array
    border: Array
    pattern: Any
    width: int

    @classmethod
    def of(cls, designs: Sequence[Design]) -> "Footprint":
        """Look at all partitions."""
        first, gapped, squares, entries, width = _extent(designs)
        sizes, dense = np.array(first.value), gapped == 0
        border = dense | (sizes <= SMALL_TERM) | (sizes[~dense].sum() <= 2 * SMALL_TERM)
        pattern = sparse.csr_array((sizes.sum(),) * 2)
        if not border.all():
            pattern = _shared(designs, border).sign()
        return cls(first.value, dense, squares / entries, border, pattern, width.value)


@summed
def _extent(designs: Sequence[Design]) -> tuple[First[Any], Array, Array, Array, First[int]]:
    """Return the sizes, which designs have gaps, their entries' squares and number, the width."""
    values = [design.entries().values for design in designs]
    return (
        First(tuple(design.size for design in designs)),
        np.array([not design.is_dense for design in designs], dtype=np.int64),
        np.array([np.einsum("ij,ij->", entries, entries) for entries in values]),
        np.array([entries.size for entries in values]),
        First(sum(design.width for design in designs)),
    )


@summed
def _shared(designs: Sequence[Design], border: Array) -> Any:
    """Count the rows in which two coefficients outside the border meet."""
    firsts, several = np.cumsum([0, *(design.size for design in designs)]), (~border).sum() > 1
    parts = []
    for k in np.flatnonzero(~border).tolist():
        columns = (entries := designs[k].entries()).every_column()
        parts.append(firsts[k] + (entries.repeated(columns) if several else columns))
    used = np.hstack(parts)
    marks = np.ones(used.size, np.float32), used.ravel(), np.arange(len(used) + 1) * used.shape[1]
    incidence = sparse.csr_array(marks, shape=(len(used), firsts[-1]))
    return sparse.csr_array(incidence.T @ incidence)
