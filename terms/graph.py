"""Regions and their neighbours."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from staqr.errors import StaqrError, listing
from staqr.numerics.jit import Array
from staqr.terms.columns import label


@dataclass(frozen=True, eq=False)
class Graph:
    """Labelled regions, and each pair of neighbours once as positions ``(low, high)``."""

    labels: tuple[Any, ...]
    pairs: Array

    @classmethod
    def from_pairs(cls, labels: Sequence[Any], left: Array, right: Array) -> "Graph":
        """Build from positions of neighbours, in any order and with any repeats."""
        if not len(labels):
            raise StaqrError("The map has no regions.")
        repeated = [text for text, count in Counter(map(label, labels)).items() if count > 1]
        if repeated:
            raise StaqrError(f"The map lists these regions more than once: {listing(repeated)}.")
        low, high = np.minimum(left, right).astype(np.int64), np.maximum(left, right)
        keys = np.unique((low * len(labels) + high)[low != high]).astype(np.int64)
        plain = (value.item() if isinstance(value, np.generic) else value for value in labels)
        names = tuple(value if isinstance(value, int) else label(value) for value in plain)
        if not all(isinstance(name, int) for name in names):
            names = tuple(map(label, names))
        return cls(names, np.column_stack(np.divmod(keys, len(labels))))

    @classmethod
    def from_neighbours(cls, neighbours: Mapping[Any, Iterable[Any]]) -> "Graph":
        """Build from each region's list of neighbours. The lists must agree with each other."""
        labels = list(neighbours)
        position = {label(region): place for place, region in enumerate(labels)}
        links = set()
        for place, (region, others) in enumerate(neighbours.items()):
            if isinstance(others, str) or not isinstance(others, Iterable):
                raise StaqrError(f"The neighbours of region {region} must be a list of regions.")
            for other in others:
                if label(other) not in position:
                    raise StaqrError(
                        f"Region {region} has the neighbour {other}, which is not on the map. "
                        "Give every region an entry of its own."
                    )
                links.add((place, position[label(other)]))
        graph = cls.from_pairs(labels, *np.array(list(links), dtype=np.int64).reshape(-1, 2).T)
        one_way = sorted((a, b) for a, b in links if (b, a) not in links)
        if one_way:
            region, other = (labels[place] for place in one_way[0])
            raise StaqrError(
                f"Region {region} lists {other} as a neighbour, but {other} does not list "
                f"{region}. Neighbours must be mutual; add or remove the link."
            )
        return graph

    def adjacency(self) -> Any:
        """Return the symmetric sparse matrix with a one for each pair of neighbours."""
        size = len(self.labels)
        upper = sparse.csr_array((np.ones(len(self.pairs)), self.pairs.T), shape=(size, size))
        return upper + upper.T
