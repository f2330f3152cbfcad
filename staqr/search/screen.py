"""A quick test of each pair of columns for an interaction, on the scores of left-out rows.

One column divides the rows into *classes*. Within class ``c``, the scores are regressed on
polynomials in the other column's ranks, or on its categories. That gives the sums ``b_c`` with the
covariance ``G_c``. If the two effects add up, all classes have the same regression, and Cochran's

    Q = sum(b_c' G_c^- b_c) - sum(b_c)' sum(G_c)^- sum(b_c)

is chi-squared. Neither column's own effect enters it, even if the model has that effect wrong.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import dijkstra
from scipy.special import log_ndtr

from staqr.calibration.units import Way
from staqr.model.formula.frame import product_name
from staqr.model.maps import Map
from staqr.model.responses.observations import Observations
from staqr.numerics.jit import Array
from staqr.search import constants
from staqr.search.pairs import Column, Kind, Pair
from staqr.terms.columns import codes_of


@dataclass(frozen=True, eq=False)
class Scores:
    """Weighted scores as (row, kind). Under a right model, each row's have its ``variance``."""

    values: Array
    variance: Array

    @classmethod
    def of(cls, by_tau: Array, taus: Array, information: Array, rows: Observations) -> "Scores":
        """Combine the quantiles' scores into their sum and their trend in tau.

        Those tell of the location and of the spread. A row's variance is in proportion to its
        ``information``.
        """
        values = by_tau @ np.vander(taus - taus.mean(), min(len(taus), 2), increasing=True)
        weights = rows.weighted(np.ones(len(values)))
        factors = weights**2 if rows.sampling else weights
        variance = factors * information
        sizes = np.sqrt(factors @ values**2 / variance.sum())
        return cls(weights[:, None] * values[:, sizes > 0] / sizes[sizes > 0], variance)


@dataclass(frozen=True, eq=False)
class _Coded:
    """Each row's ``class_`` and ``bin`` by one column, and the sets of ``contrasts`` over bins."""

    class_: Array
    bin: Array
    contrasts: Sequence[Array]

    @classmethod
    def of(cls, column: Column, maps: Mapping[str, Map]) -> "_Coded":
        if column.kind == Kind.NUMBER:
            bins = _by_rank(column.values, constants.BINS)
            counts = np.bincount(bins)
            ranks = (np.cumsum(counts) - counts / 2) / len(bins)
            degrees = {min(degree, len(counts) - 1) for degree in constants.DEGREES}
            powers = [np.polynomial.legendre.legvander(2 * ranks - 1, d)[:, 1:] for d in degrees]
            return cls(_by_rank(column.values, constants.CLASSES), bins, powers)
        codes = pd.factorize(column.values)[0]
        if column.kind == Kind.REGION:
            codes = _patches(column.values, maps[product_name(column.code)])
        by_size = np.argsort(np.argsort(-np.bincount(codes), kind="stable"))
        bins = np.minimum(by_size[codes], constants.BINS - 1)
        return cls(codes, bins, [np.eye(bins.max() + 1)[:, 1:]])


class Screen:
    """Tests pairs of columns. Rows may be dependent in some ``ways``."""

    def __init__(self, pairs: Sequence[Pair], maps: Mapping[str, Map], ways: Sequence[Way]) -> None:
        columns = {column for pair in pairs for column in (pair.first, pair.second)}
        self._coded = {column: _Coded.of(column, maps) for column in columns}
        rng = np.random.default_rng(0)
        self._multipliers = [_multipliers(way, rng) for way in ways]

    def log_p(self, pair: Pair, scores: Scores) -> float:
        """Return the logarithm of a pair's p-value, which allows for all its tests."""
        a, b = self._coded[pair.first], self._coded[pair.second]
        if pair.second.kind == Kind.NUMBER:
            orders = [(a, b), (b, a)]
        else:
            fewer = pair.first.kind == Kind.NUMBER or a.class_.max() < b.class_.max()
            orders = [(b, a) if fewer else (a, b)]
        tests = [test for order in orders for test in self._tests(*order, scores)]
        return float(min(tests) + np.log(len(tests))) if tests else 0.0

    def _tests(self, classes: _Coded, within: _Coded, scores: Scores) -> list[float]:
        """Test each kind of score by each set of contrasts."""
        shape = classes.class_.max() + 1, len(within.contrasts[0])
        cells = classes.class_ * shape[1] + within.bin
        rows = np.arange(len(cells) + 1)
        to_cells = sparse.csc_array((np.ones(len(cells)), cells, rows), (np.prod(shape), rows[-1]))
        variances = (to_cells @ scores.variance).reshape(shape)
        log_ps = []
        for values in scores.values.T:
            samples = [values[:, None], *(values[:, None] * m for m in self._multipliers)]
            sums = [(to_cells @ sample).reshape(*shape, -1) for sample in samples]
            for contrasts in within.contrasts:
                (q, *wild), df = _cochran(sums, variances, contrasts)
                if df:
                    design_effect = max([1.0, *(float(qs.mean()) / df for qs in wild)])
                    log_ps.append(_log_chi_squared_tail(float(q[0]) / design_effect, df))
        return log_ps


def _cochran(sums: Sequence[Array], variances: Array, contrasts: Array) -> tuple[list[Array], int]:
    """Return ``Q`` for each array of (class, bin, sample), and its degrees of freedom."""
    totals = variances.sum(axis=1, keepdims=True)
    means = np.divide(variances, totals, out=0 * variances, where=totals > 0) @ contrasts
    centred = (contrasts - means[:, None]).transpose(0, 2, 1)  # (class, contrast, bin)
    covariances = centred * variances[:, None] @ centred.transpose(0, 2, 1)
    values, axes = np.linalg.eigh([*covariances, covariances.sum(axis=0)])
    informed = values > 1e-9 * variances.sum()
    whitening = (axes * (informed / np.sqrt(np.where(informed, values, 1)))[:, None]).mT
    statistics = []
    for table in sums:
        by_class = centred @ table
        squares = ((whitening @ [*by_class, by_class.sum(axis=0)]) ** 2).sum(axis=1)
        statistics.append(squares[:-1].sum(axis=0) - squares[-1])
    return statistics, int(informed[:-1].sum() - informed[-1].sum())


def _log_chi_squared_tail(statistic: float, df: int) -> float:
    """Approximate it by Wilson and Hilferty's cube root, which ranks pairs without underflow."""
    variance = 2 / (9 * df)
    return float(log_ndtr((1 - variance - np.cbrt(statistic / df)) / np.sqrt(variance)))


def _by_rank(values: pd.Series, count: int) -> Array:
    """Give each distinct value a bin if there are few, or else make bins of about equal counts."""
    codes, distinct = pd.factorize(values, sort=True)
    if len(distinct) <= count:
        return np.asarray(codes)
    sizes = np.bincount(codes)
    bins = ((np.cumsum(sizes) - sizes / 2) * count / len(codes)).astype(np.int64)
    return np.asarray(np.unique(bins, return_inverse=True)[1][codes])


def _patches(values: pd.Series, regions: Map) -> Array:
    """Give each row the nearest of some seed regions, each as far as can be from those before.

    The first has the most rows. Regions that no path joins to it form one patch.
    """
    graph = regions._graph
    present, rows = np.unique(codes_of(values, graph.labels), return_inverse=True)
    adjacency, distances, seed = graph.adjacency(), [], int(np.bincount(rows).argmax())
    for _ in range(constants.PATCHES):
        distances.append(dijkstra(adjacency, indices=present[seed])[present])
        nearest = np.min(distances, axis=0)
        seed = int(np.argmax(np.where(apart := np.isinf(nearest), -1, nearest)))
    patches = np.where(apart, -1, np.argmin(distances, axis=0))
    return np.asarray(pd.factorize(patches[rows])[0])


def _multipliers(way: Way, rng: np.random.Generator) -> Array:
    """Draw a wild bootstrap's factors, as (row, sample): a random sign for each unit."""
    n_units = way.count if way.cosines is None else len(way.cosines)
    signs = rng.choice([-1.0, 1.0], (n_units, constants.MULTIPLIERS))
    return np.asarray((signs if way.cosines is None else way.cosines.T @ signs)[way.codes])
