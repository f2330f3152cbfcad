"""Rows that are the sums of others: a table's total, at either end, and its subtotals."""

import re

import numpy as np
from numpy.typing import NDArray

from staqr.io import constants

Numbers = NDArray[np.float64]
LABEL = re.compile(r"(?i)\W*((grand |sub-?)?total[es]?|sum(me)?|(ins)?gesamt)\b")


def find_totals(columns: list[Numbers], odds: Numbers) -> list[int]:
    """Return the places of such rows, from the numeric columns.

    A row's ``odds`` are a factor on the chance that its sums are a coincidence.
    """
    if len(odds) > constants.SUBTOTALLED_ROWS:  # most columns then show at once that they have none
        columns = [x for x in columns if not (abs(x[1:-1]) >= np.fmax(abs(x[0]), abs(x[-1]))).any()]
    if not columns:
        return []
    numbers, order = np.column_stack(columns).astype(float), np.arange(len(odds))
    closing = _after_their_parts(numbers, odds, order)
    opening = _after_their_parts(numbers, odds, np.delete(order, closing)[::-1])
    return sorted([*closing, *opening])


def _after_their_parts(numbers: Numbers, odds: Numbers, order: NDArray[np.int64]) -> list[int]:
    """Find the rows that sum those since the last such row, and then one that sums all."""
    totals, start = [], 0
    while 2 < len(rest := order[start:]) <= constants.SUBTOTALLED_ROWS:
        chances = _chances(numbers[rest]) * odds[rest]
        chances[:-1] *= len(rest)  # since any row could have been the one
        if not (hits := np.flatnonzero(chances < constants.COINCIDENCE)).size:
            break
        totals.append(start := start + int(hits[0]))
        start += 1
    if len(order) - start > 2:  # subtotals that stop short must each stand out
        totals = [k for k in totals if odds[order[k]] < 1]
    parts = np.delete(order, totals)
    chances = _chances(numbers[parts]) * odds[parts]
    if start < len(order) and chances[-1] < constants.COINCIDENCE:
        totals.append(len(order) - 1)
    return [int(order[k]) for k in totals]


def _chances(numbers: Numbers) -> Numbers:
    """Return the chance that each row would come so near to the sums of all rows before it.

    A column counts if the row exceeds each of its ``k`` parts, and misses their sum by no more than
    their rounding. That has about the chance ``(step + 2 miss) / (k total)``, unless it is 1, 2, 3.
    """
    values = np.nan_to_num(numbers, posinf=0, neginf=0)
    steps = np.ones(values.shape[1])
    for digits in range(constants.DIGITS):
        steps[~np.isclose(values, values.round(digits), 1e-12, 0).all(axis=0)] /= 10
    before = np.vstack([0 * values[:1], values[:-1]])
    parts, misses = np.cumsum(before != 0, axis=0), abs(np.cumsum(before, axis=0) - values)
    summed = (abs(values) > np.maximum.accumulate(abs(before))) & (misses <= steps * parts / 2)
    summed &= (parts > 1) & ~np.isclose(values - before, before - np.roll(before, 1, axis=0))
    chances = np.divide(
        steps + 2 * misses, parts * abs(values), np.ones(values.shape), where=summed
    )
    return np.asarray(chances.clip(max=1).prod(axis=1))
