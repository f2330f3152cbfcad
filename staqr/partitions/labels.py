"""The labels that occur in a column, in an order that does not depend on the partitions."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from staqr.errors import StaqrError
from staqr.numerics.jit import Array

MOST_LABELS = 2_000_000


@dataclass(frozen=True, eq=False)
class Labels:
    """A column's ``categories``, declared or else sorted, and the ``weights`` of their rows."""

    name: Any
    categories: pd.Index
    weights: Array

    @classmethod
    def of(cls, values: pd.Series, weights: Array | None = None) -> "Labels":
        """Count them."""
        coded = pd.Categorical(values)
        known = coded.codes >= 0
        weights = None if weights is None else weights[known]
        totals = np.bincount(coded.codes[known], weights, len(coded.categories))
        return cls(values.name, coded.categories, totals)

    @staticmethod
    def merged(found: Sequence["Labels"]) -> "Labels":
        """Count the rows of all."""
        categories = _in_order([own.categories for own in found])
        if len(categories) > MOST_LABELS:
            raise StaqrError(
                f"{found[0].name} has over {MOST_LABELS:,} different labels. Convert it if it is "
                "meant to be numeric."
            )
        weights = np.zeros(len(categories))
        for own in found:
            weights[categories.get_indexer(own.categories)] += own.weights
        return Labels(found[0].name, categories, weights)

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
    if all(own.is_monotonic_increasing for own in lists):
        return joined.sort_values()
    if all(a < b for own in lists for a, b in pairwise(map(_by_factor, own))):
        return pd.Index(sorted(joined, key=_by_factor))
    return joined


def _by_factor(label: Any) -> list[tuple[int, str]]:
    """Order the cells of several factors, such as ``2:10``, by one after the other."""
    return [(len(part) * part.isdecimal(), part) for part in str(label).split(":")]
