"""The groups of rows whose fit a flat prior leaves to them alone.

Those are the levels and cells of the linear part's factors, and the rows in which a direction under
a flat prior differs from its usual value.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from staqr.model.formula.expression import display_name
from staqr.model.formula.matrix import one_column
from staqr.model.formula.transforms import Memory
from staqr.model.model import Model
from staqr.model.partitioned import Partitioned
from staqr.numerics.design import Design
from staqr.numerics.jit import Array
from staqr.partitions.parts import Parts
from staqr.terms.columns import codes_of

_SAMPLE = 1000


@dataclass(frozen=True, eq=False)
class Cells:
    """For each way to divide the rows, the groups' ``names`` and the ``codes`` of the rows."""

    names: list[list[str]]
    codes: Parts[list[Array]]

    @classmethod
    def of(cls, model: Model, rows: Partitioned) -> "Cells":
        """Find them."""
        linear = model.recipe.matrices[0]
        levels = dict(linear.levels or {}) if model.terms[0].flat_directions() else {}
        found = {tuple(code for code in own if code in levels) for own in linear.products}
        cells = [
            {code: levels[code] for code in cell}
            for cell in sorted(filter(None, found), key=lambda cell: (len(cell), cell))
        ]
        names = [list(map(" and ".join, product(*map(_named, cell.items())))) for cell in cells]

        flat = {k: own for k, term in enumerate(model.terms) if (own := term.flat_directions())}
        vectors = {k: np.array(list(own.values())).T for k, own in flat.items()}
        usual = rows.designs.gathered(_usual, _sampled, vectors, model.rows // _SAMPLE + 1)
        every = [(k, name, vector) for k, own in flat.items() for name, vector in own.items()]
        names += [[f"the rows without {every[j][1]}", every[j][1]] for j in usual]
        directions = [(every[j][0], every[j][2], value) for j, value in usual.items()]
        return cls(
            names, rows.data.map(_codes, rows.designs, cells, model.recipe.memory, directions)
        )


def _named(factor: tuple[str, Sequence[Any]]) -> list[str]:
    return [f"{display_name(factor[0])} = {level}" for level in factor[1]]


def _sampled(designs: Sequence[Design], vectors: dict[int, Array], step: int) -> Array:
    parts = [np.empty((math.ceil(designs[0].entries().rows / step), 0))]
    for k, own in vectors.items():
        matrix, index = designs[k].unsorted()
        parts.append(matrix[index[::step]] @ own)
    return np.hstack(parts)


def _usual(samples: list[Array]) -> dict[int, float]:
    """Find the directions that have one value in most rows."""
    middle = np.median(sample := np.concatenate(samples), axis=0)
    return {int(j): middle[j] for j in np.flatnonzero((sample == middle).mean(axis=0) > 0.5)}


def _codes(
    data: pd.DataFrame,
    designs: Sequence[Design],
    cells: Sequence[dict[str, Sequence[Any]]],
    memory: Memory,
    directions: Sequence[tuple[int, Array, float]],
) -> list[Array]:
    factors = {code: levels for cell in cells for code, levels in cell.items()}
    coded = {code: codes_of(one_column(code, data, memory), own) for code, own in factors.items()}
    codes: list[Array] = [
        np.ravel_multi_index([coded[code] for code in cell], [*map(len, cell.values())])
        for cell in cells
    ]
    matrices = {k: designs[k].unsorted() for k in {k for k, _, _ in directions}}
    for k, vector, usual in directions:
        matrix, index = matrices[k]
        codes.append((~np.isclose(matrix @ vector, usual, rtol=1e-9, atol=0)).view(np.int8)[index])
    return codes
