"""Rows that are the sums of others: a table's total, at either end, and its subtotals."""

import re
from collections.abc import Mapping

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from staqr.errors import warn
from staqr.io import constants
from staqr.io.tables.values import spelled

Numbers = NDArray[np.float64]
_LABEL = re.compile(r"(?i)\W*((grand |sub-?)?total[es]?|sum(me)?|(ins)?gesamt)\b")


def find_totals(table: pd.DataFrame, numbers: Mapping[str, Numbers], name: str) -> list[int]:
    """Return the places of such rows, from the ``numbers`` of the numeric columns.

    A label, or a blank where the other rows have one, makes a coincidence less likely. In a long
    table only the outer rows are looked at for those.
    """
    long, columns = len(table) > constants.LONG_ROWS, [*numbers.values()]
    ends = np.r_[0, len(table) - 3 : len(table)] if long else np.arange(len(table))
    texts = table.iloc[ends].astype(object).map(spelled).map(str.strip)
    labelled = np.array([any(map(_LABEL.match, row)) for row in texts.to_numpy()])
    blank = texts.drop(columns=[*numbers]).eq("").to_numpy(bool)
    stands_out = (blank & (3 * blank.sum(axis=0) <= len(blank) + 1)).any(axis=1)

    totals = []
    # Most columns of a long table show at once that they have no total.
    if candidates := [x for x in columns if not long or _may_have_total(x, ends)]:
        odds = np.full(len(table), constants.NO_LABEL if len(columns) == table.shape[1] else 1.0)
        for column in columns:
            odds[np.isnan(column)] = 1.0
        odds[ends[labelled | stands_out]] = constants.HINT
        values, order = np.column_stack(candidates).astype(float), np.arange(len(table))
        totals = _after_their_parts(values, odds, order)
        totals += _after_their_parts(values, odds, np.delete(order, totals)[::-1])
    outer = (ends == 0) | (ends >= len(table) - 3)
    doubted = {*ends[labelled & outer]} if numbers and labelled.sum() <= 2 else set()
    gapped = [x for x in numbers.values() if np.isnan(x).any()]  # whose parts may be suppressed
    for row in (0, len(table) - 1) if len(gapped) > 1 else ():
        doubted |= {row} if all(_exceeds_a_little(x, row) for x in gapped) else set()
    if doubted := doubted - {*totals}:
        warn(
            f"{name}, line {table.index[min(doubted)]} looks like a total, but is not the sum of "
            "other rows. It was read as data. Delete it, or set last= to keep or to cut it."
        )
    return sorted(totals)


def _sum(column: Numbers) -> float:
    """Return ``np.nansum``, but copy the column only if it has gaps."""
    return float(np.nansum(column) if np.isnan(total := column.sum()) else total)


def _may_have_total(column: Numbers, ends: NDArray[np.int64]) -> bool:
    """Tell whether an outer row is a large part of the column's sum."""
    middle = column[len(column) // 2]
    return bool((4 * abs(column[ends]) > abs(_sum(column)) + abs(middle)).any())


def _exceeds_a_little(column: Numbers, row: int) -> bool:
    """Tell whether an outer row has from once to twice the sum of three or more others."""
    others = column[1:] if row == 0 else column[:-1]
    return bool(column[row] / 2 < _sum(others) < column[row] and (others > 0).sum() > 2)


def _after_their_parts(numbers: Numbers, odds: Numbers, order: NDArray[np.int64]) -> list[int]:
    """Find the rows that sum those since the last such row, and then one that sums all."""
    totals, start = [], 0
    while len(rest := order[start:]) > 2:
        chances = _chances(numbers[rest]) * odds[rest]
        chances[:-1] *= len(rest)  # since any row could have been the one
        if not (hits := np.flatnonzero(chances < constants.COINCIDENCE)).size:
            break
        totals.append(start := start + int(hits[0]))
        start += 1
    if len(order) - start > 2:  # subtotals that stop short must each stand out
        totals = [k for k in totals if odds[order[k]] < 1]
    elif len(totals) == 1 and odds[order[totals[0]]] < 1 and order[0] < order[-1]:
        return list(order[totals[0] :])  # an average or the like follows a closing total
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
    summed = (abs(values) > np.maximum.accumulate(abs(before))) & (
        misses <= steps * (parts - 1) / 2
    )
    summed &= (parts > 1) & ~np.isclose(values - before, before - np.roll(before, 1, axis=0))
    chances = np.divide(
        steps + 2 * misses, parts * abs(values), np.ones(values.shape), where=summed
    )
    return np.asarray(chances.clip(max=1).prod(axis=1))
