"""The groups of rows whose fit a flat prior leaves to them alone.

Those are the categories and cells of the linear part's factors, and the rows in which a direction
under a flat prior differs from its usual value.
"""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from staqr.model.formula.expression import display_name
from staqr.model.formula.matrix import one_column
from staqr.model.formula.transforms import Memory
from staqr.model.model import Model
from staqr.numerics.design import Design
from staqr.numerics.jit import Array
from staqr.partitions.sharded import gathered, rowwise
from staqr.terms.columns import codes_of


@dataclass(frozen=True, eq=False)
class Cells:
    """For each way to divide the rows, the groups' ``names`` and the ``codes`` of the rows."""

    names: list[list[str]]
    codes: list[Array]

    @classmethod
    def of(cls, model: Model, shared: Collection[str], n_sampled: int) -> "Cells":
        """Find them, without the ``shared`` factors. A sample tells a direction's usual value."""
        linear, rows = model.recipe.matrices[0], model.rows
        factors = dict(linear.levels or {}) if model.terms[0].flat_directions() else {}
        factors = {code: factors[code] for code in factors if display_name(code) not in shared}
        crossed = {tuple(code for code in codes if code in factors) for codes in linear.products}
        cells = [
            {code: factors[code] for code in cell}
            for cell in sorted(filter(None, crossed), key=lambda cell: (len(cell), cell))
        ]
        names = [list(map(" and ".join, product(*map(_named, cell.items())))) for cell in cells]

        flat = {k: free for k, term in enumerate(model.terms) if (free := term.flat_directions())}
        vectors = {k: np.array(list(free.values())).T for k, free in flat.items()}
        usual = gathered(_usual, _sampled(rows.designs, vectors, model.n_rows // n_sampled + 1))
        every = [(k, name, vector) for k, free in flat.items() for name, vector in free.items()]
        names += [[f"the rows without {every[j][1]}", every[j][1]] for j in usual]
        directions = [(every[j][0], every[j][2], value) for j, value in usual.items()]
        return cls(names, _codes(rows.data, rows.designs, cells, model.recipe.memory, directions))


def _named(factor: tuple[str, Sequence[Any]]) -> list[str]:
    return [f"{display_name(factor[0])} = {category}" for category in factor[1]]


@rowwise
def _sampled(designs: Sequence[Design], vectors: dict[int, Array], step: int) -> Array:
    parts = [np.empty((math.ceil(designs[0].entries().rows / step), 0))]
    for k, directions in vectors.items():
        matrix, index = designs[k].unsorted()
        parts.append(matrix[index[::step]] @ directions)
    return np.hstack(parts)


def _usual(samples: list[Array]) -> dict[int, float]:
    """Find the directions that have one value in most rows."""
    middle = np.median(sample := np.concatenate(samples), axis=0)
    return {int(j): middle[j] for j in np.flatnonzero((sample == middle).mean(axis=0) > 0.5)}


@rowwise
def _codes(
    data: pd.DataFrame,
    designs: Sequence[Design],
    cells: Sequence[Mapping[str, Sequence[Any]]],
    memory: Memory,
    directions: Sequence[tuple[int, Array, float]],
) -> list[Array]:
    factors = {code: labels for cell in cells for code, labels in cell.items()}
    coded = {code: codes_of(one_column(code, data, memory), factors[code]) for code in factors}
    codes: list[Array] = [
        np.ravel_multi_index([coded[code] for code in cell], [*map(len, cell.values())])
        for cell in cells
    ]
    matrices = {k: designs[k].unsorted() for k in {k for k, _, _ in directions}}
    for k, vector, usual in directions:
        matrix, index = matrices[k]
        codes.append((~np.isclose(matrix @ vector, usual, rtol=1e-9, atol=0)).view(np.int8)[index])
    return codes
