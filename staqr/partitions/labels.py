"""The labels that occur in a column, in an order that does not depend on the partitions."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from staqr.errors import StaqrError
from staqr.numerics.jit import Array
from staqr.partitions import constants
from staqr.partitions.sharded import summed


@dataclass(frozen=True, eq=False)
class Labels:
    """A column's ``categories``, declared or else sorted, and the ``weights`` of their rows."""

    name: Any
    categories: pd.Index
    weights: Array

    @staticmethod
    @summed
    def of(values: pd.Series, weights: Array | None = None) -> "Labels":
        """Sum the weights of each label's rows."""
        coded = pd.Categorical(values)
        known = coded.codes >= 0
        weights = None if weights is None else weights[known]
        totals = np.bincount(coded.codes[known], weights, len(coded.categories))
        return Labels(values.name, coded.categories, totals)

    @staticmethod
    def merged(parts: Sequence["Labels"]) -> "Labels":
        """Count the rows of all."""
        categories = _in_order([part.categories for part in parts])
        if len(categories) > (most := constants.MOST_LABELS):
            raise StaqrError(
                f"{parts[0].name} has over {most:,} different labels. Convert it if it is "
                "meant to be numeric."
            )
        weights = np.zeros(len(categories))
        for part in parts:
            weights[categories.get_indexer(part.categories)] += part.weights
        return Labels(parts[0].name, categories, weights)

    @property
    def present(self) -> pd.Series:
        """Each label that some row has, once."""
        codes = np.flatnonzero(self.weights)
        return pd.Series(pd.Categorical.from_codes(codes, self.categories), name=self.name)


def _in_order(lists: Sequence[pd.Index]) -> pd.Index:
    """Join lists of categories. Unless one has them all, sort them as each list is sorted."""
    longest = max(lists, key=len)
    joined = longest.append(list(lists)).unique()
    if len(joined) == len(longest):
        return longest
    if all(part.is_monotonic_increasing for part in lists):
        return joined.sort_values()
    if all(a < b for part in lists for a, b in pairwise(map(_by_factor, part))):
        return pd.Index(sorted(joined, key=_by_factor))
    return joined


def _by_factor(label: Any) -> list[tuple[int, str]]:
    """Order the cells of several factors, such as ``2:10``, by one after the other."""
    return [(len(part) * part.isdecimal(), part) for part in str(label).split(":")]
