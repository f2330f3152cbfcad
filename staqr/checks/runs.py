"""Whether left-out residuals come in runs along the columns of a smooth term.

The rows are halved again and again by the ranks of those columns. Within a cell, each half should
have the same mean score. The squared, standardised differences are summed over all cells of one
width, and compared with a chi-square; the largest is compared with a normal. This is a test of the
Haar wavelet coefficients, so it is blind to any trend that is slow beside the width.
"""

import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from staqr.checks.constants import Constants
from staqr.model.build import Dates
from staqr.model.model import Model
from staqr.numerics.jit import Array
from staqr.partitions.sharded import kept, later, rowwise, summed
from staqr.terms.columns import codes_of, is_measured, numeric
from staqr.terms.contract import Term


@dataclass(frozen=True)
class Runs:
    """Scores that differ beyond chance, most clearly between so many ``cells`` along a column."""

    cells: int
    p_value: float


@dataclass(frozen=True, eq=False)
class _Grid:
    """The finest cells: the ``cuts`` of each column, within each of any ``facets`` of ``by``.

    Without facets, a column ``by`` multiplies the effect, counted from its ``origin``.
    """

    cuts: dict[str, Array]
    by: str = ""
    facets: Sequence[object] = ()
    origin: float = 0.0

    @classmethod
    def of(
        cls, outline: pd.DataFrame, columns: Sequence[str], finest: float, constants: Constants
    ) -> "_Grid":
        """Cut some columns at their quantiles, into at most ``finest`` cells."""
        halvings = int(math.log2(max(finest, 1)) / len(columns))
        shares, step = (
            np.arange(1, 2**halvings) / 2**halvings,
            len(outline) // constants.share_rows + 1,
        )
        return cls({c: _cuts(numeric(outline.iloc[::step], c, c), shares) for c in columns})

    @property
    def halvings(self) -> int:
        """How often the rows of one facet are halved."""
        return sum(len(cuts).bit_length() for cuts in self.cuts.values())

    def cells(self, frame: pd.DataFrame) -> Array:
        """Return the rows' cells, numbered so that neighbours in pairs make the coarser ones."""
        places = [np.searchsorted(cuts, numeric(frame, n, n)) for n, cuts in self.cuts.items()]
        cells = places[0]
        if len(places) > 1:  # halve along each column in turn
            cells = np.zeros(len(frame), np.int64)
            for bit in reversed(range(self.halvings // len(places))):
                for place in places:
                    cells = 2 * cells + (place >> bit & 1)
        if self.facets:
            cells = cells + (codes_of(frame[self.by], self.facets) << self.halvings)
        return cells.astype(np.int32)

    def multiplier(self, frame: pd.DataFrame) -> Array | float:
        """Return what a numeric ``by=`` multiplies the effect with."""
        if self.facets or self.by in ("", *self.cuts):
            return 1.0
        return numeric(frame, self.by, self.by) - self.origin


@dataclass(frozen=True, eq=False)
class RunsTest:
    """The test on each of some grids, by their number. A term's grid has the term's position."""

    _grids: dict[int, _Grid]
    _cells: dict[int, tuple[Array, Array | float]]
    _terms: Sequence[Term]
    _constants: Constants

    @classmethod
    def of(cls, model: Model, constants: Constants) -> "RunsTest":
        """Test each term whose effect is a curve or a surface."""
        outline, grids = model.frame_outline, dict[int, _Grid]()
        finest = min(model.n_rows / constants.run_rows, constants.most_cells)
        for k, term in enumerate(model.terms):
            columns, facets = (offers := term.offers()).effect_over, offers.facets
            smooth = all(c in outline and is_measured(outline[c]) for c in columns)
            if columns and smooth and not (offers.groups or {*columns} & {*model.maps}):
                grid = _Grid.of(outline, columns, finest / max(len(facets), 1), constants)
                grid = replace(grid, by=term.columns[-1], facets=facets, origin=offers.origin)
                grids |= {k: grid} if grid.halvings else {}
        cells = kept(_cells(model.rows.frame, grids), 4.0 * model.n_rows * len(grids))
        return cls(grids, cells, model.terms, constants)

    @classmethod
    def of_dates(cls, dates: Dates, model: Model, constants: Constants) -> "RunsTest":
        """Test each column of dates that has no curve, unless some dependence is declared."""
        curves = {column for term in model.terms for column in term.offers().effect_over}
        names = [] if model.dependence.columns else [n for n in dates.names if n not in curves]
        finest = min(model.n_rows / constants.run_rows, constants.most_cells)
        grids = (_Grid.of(dates.outline, [name], finest, constants) for name in names)
        numbered = dict(enumerate(grid for grid in grids if grid.halvings))
        return cls(numbered, kept(_cells(dates.rows, numbered)), (), constants)

    def without(self, numbers: Collection[int]) -> "RunsTest":
        """Leave some grids out."""
        return replace(self, _grids={k: g for k, g in self._grids.items() if k not in numbers})

    def column(self, number: int) -> str:
        """Name a grid's first column."""
        return next(iter(self._grids[number].cuts))

    @property
    def any(self) -> bool:
        """Whether there is anything to test."""
        return bool(self._grids)

    def ask(self, scores: Array, weights: Array, n_tests: int = 1) -> Callable[[], dict[int, Runs]]:
        """Return a function that gives the terms with runs, once the next pass has the sums."""
        sums = later(_sums, self._cells, self._grids, scores, weights)
        false_alarm = self._constants.false_runs / max(len(self._grids), 1) / n_tests

        def tested() -> dict[int, Runs]:
            least = self._constants.run_excess
            tests = {k: _test(sums()[k], grid, least) for k, grid in self._grids.items()}
            failed = [k for k, runs in tests.items() if runs.p_value < false_alarm]
            return {
                k: tests[k]
                for k in sorted(common_first(self._terms, failed) if self._terms else failed)
            }

        return tested


def common_first(terms: Sequence[Term], lacking: Collection[int]) -> set[int]:
    """Leave out a term with ``by=`` if its common effect is ``lacking`` too, and may be why."""
    over = {k: tuple(terms[k].offers().effect_over) for k in lacking}
    common = {k for k in lacking if over[k] == tuple(terms[k].columns)}
    return common | {k for k in lacking if all(over[k] != over[j] for j in common)}


def _cuts(values: Array, shares: Array) -> Array:
    return np.sort(values)[(shares * len(values)).astype(np.int64)]


@rowwise
def _cells(frame: pd.DataFrame, grids: dict[int, _Grid]) -> dict[int, tuple[Array, Array | float]]:
    return {k: (grid.cells(frame), grid.multiplier(frame)) for k, grid in grids.items()}


@summed
def _sums(
    cells: dict[int, tuple[Array, Array | float]],
    grids: dict[int, _Grid],
    scores: Array,
    weights: Array,
) -> dict[int, Array]:
    """Sum in each finest cell what `_test` needs."""
    sums = {}
    for k, grid in grids.items():
        cell, multiplier = cells[k]
        factors = weights * multiplier
        u, n = factors * scores, factors * multiplier
        count = max(len(grid.facets), 1) << grid.halvings
        parts = u, n, u * u, u * n, n * n, factors * factors, n > 0
        sums[k] = np.array([np.bincount(cell, part, count) for part in parts])
    return sums


def _test(sums: Array, grid: _Grid, least_excess: float) -> Runs:
    """Return the clearest width, with a p-value that allows for all that were tried.

    With each row's weighted score ``u`` and weight ``n``, a cell's mean is ``sum(u) / sum(n)``.
    The variance of a difference is the greater of two estimates: one pools the rows of both halves,
    which suits skewed scores, and one does not, which suits unequal spreads.
    """
    starts, widths, depths = _halves(sums.shape[1], grid.halvings)
    totals = np.concatenate([np.zeros((len(sums), 1)), sums.cumsum(axis=1)], axis=1)
    halves = np.diff(totals[:, starts + np.outer([0, 1, 2], widths)], axis=1)
    used = (halves[-1] > 0.5).all(axis=0) & (halves[-1].sum(axis=0) > 2.5)
    (u, n, uu, un, nn, ff, count), depths = halves[:, :, used], depths[used]
    mean, shares = u.sum(axis=0) / n.sum(axis=0), (n / n.sum(axis=0))[::-1] ** 2
    squares, size = uu - 2 * mean * un + mean**2 * nn, count.sum(axis=0)
    pooled = (shares * ff).sum(axis=0) * squares.sum(axis=0) / ff.sum(axis=0)
    variance = np.maximum((shares * squares).sum(axis=0), pooled) * size / (size - 1)
    varies = variance > 1e-9 * totals[2, -1] / sums.shape[1]  # more than the sums' rounding
    if not varies.any():
        return Runs(0, 1.0)
    z_squared, depths = (u[0] - mean * n[0])[varies] ** 2 / variance[varies], depths[varies]
    df, chi_squared = np.bincount(depths), np.bincount(depths, z_squared)
    matters = chi_squared > least_excess * df
    p_values = np.where(matters, chdtrc(np.maximum(df, 1), chi_squared), 1.0) * len(df)
    clearest = z_squared.argmax()
    local = chdtrc(1, z_squared[clearest]) * len(z_squared)
    # Where p-values underflow, the excess in standard deviations still ranks the widths.
    depth = np.argmax((chi_squared - df) / np.sqrt(np.maximum(df, 1)))
    depth = depths[clearest] if local < p_values.min() else depth
    return Runs(2 ** (int(depth) // len(grid.cuts) + 1), 2 * float(min(local, p_values.min())))


@cache
def _halves(n_cells: int, halvings: int) -> tuple[Array, Array, Array]:
    """Return the first finest cell of each cell that is halved, a half's width, and the depth."""
    by_depth = [np.arange(0, n_cells, 2 ** (halvings - depth)) for depth in range(halvings)]
    depths = np.repeat(np.arange(halvings), list(map(len, by_depth)))
    return np.concatenate(by_depth), 2 ** (halvings - 1 - depths), depths
