"""The parts of a model that have too few rows beyond the quantile."""

from collections.abc import Callable, Collection, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri

from staqr.calibration.scale import CalibratedSolution
from staqr.checks.cells import Cells
from staqr.checks.constants import Constants
from staqr.errors import counted, listing
from staqr.model.identifiability import undetermined
from staqr.model.model import Model
from staqr.model.responses.observations import Observations
from staqr.numerics.jit import Array
from staqr.partitions.merging import count_marked
from staqr.partitions.sharded import later, rowwise, summed
from staqr.partitions.tally import Range
from staqr.posterior.quantile import Cause, Finding
from staqr.terms.columns import codes_of, is_measured, numeric, spelled
from staqr.terms.dates import like
from staqr.terms.offers import Groups


class Tails:
    """Checks the whole table, then the groups, the cells of factors and the ends of columns.

    The terms and factors that are ``shared`` by all quantiles need no rows in their tails.
    """

    def __init__(self, model: Model, shared: Collection[str], constants: Constants) -> None:
        self._model, self._constants = model, constants
        sizes = typical_sizes(model)
        self._cells = Cells.of(model, shared, constants.usual_rows)
        self._groups = [(g, sizes()[g.name]) for g in model.groups if g.name not in shared]
        n_flat = sum(len(term.flat_directions()) for term in model.terms)
        self._fewest = max(constants.fewest_tail_rows, n_flat / 2)

    def findings(self, solution: CalibratedSolution) -> Iterator[Finding]:
        """Check one quantile."""
        model, rows, cells, constants = self._model, self._model.rows, self._cells, self._constants
        tail, informative = min(solution.tau, 1 - solution.tau), solution.hidden.informative
        thin = _above(solution.leverage, min(constants.alone, tail / constants.hardly))
        any_thin = later(count_marked, thin)
        count, sums = _cell_sums(cells.codes, [*map(len, cells.names)], informative, rows.observed)
        if solution.hidden.count and (
            names := undetermined(model.terms, rows.designs, informative)
        ):
            yield Finding(Cause.UNDETERMINED, listing(names, 12))
        if count * tail < self._fewest:
            yield Finding(Cause.THIN_TAIL, value=float(np.ceil(self._fewest)))
            return
        for groups, size in self._groups:
            # The pull is in proportion to the quantile's distance from the median, here at 0.1.
            pull = len(groups.labels) / (size * tail) * (ndtri(tail) / ndtri(0.1)) ** 2
            if size * tail < constants.fewest_in_group:
                yield Finding(Cause.SMALL_GROUPS, groups.name, value=size)
            elif pull > constants.groups_per_tail_row:
                yield Finding(Cause.MANY_GROUPS, groups.name, str(len(groups.labels)), size)
        small = []
        for j, (counts, squares) in enumerate(sums):
            if model.response.sampling_factor:  # Kish's effective number of rows
                counts = counts**2 / np.maximum(squares, 1e-300)
            may_be_empty = (counts > 0) & ((1 - tail) ** counts > constants.empty_tail)
            small += [(j, int(k)) for k in np.flatnonzero(may_be_empty)]
        if small or any_thin():
            for place, size in self._places(small, thin):
                yield Finding(Cause.THIN_PLACE, f"{place} ({counted(int(size), 'row')})")

    def _places(self, small: Sequence[tuple[int, int]], thin: Array) -> Iterator[tuple[str, int]]:
        """Name the ``small`` cells that add rows, and then where the other ``thin`` rows lie."""
        marked = _marked(self._cells.codes, small, thin)
        sizes, n_new, n_left = _count(marked)
        for (j, k), size, is_new in zip(small, sizes, n_new, strict=True):
            if is_new:
                yield self._cells.names[j][k], size
        if 0 < n_left < self._constants.empty_tail * self._model.n_rows:
            yield from _thin_ends(self._model, marked.left)


def typical_sizes(model: Model) -> Callable[[], dict[str, float]]:
    """Ask how many rows a typical row's group has, in each term of groups."""
    sizes = later(_group_sizes, model.rows.frame, model.rows.observed, model.groups)
    return lambda: {name: float(n @ (n / n.sum())) for name, n in sizes().items()}


@rowwise
def _above(values: Array, limit: float) -> Array:
    return values > limit


@summed
def _group_sizes(
    frame: pd.DataFrame, observed: Observations, terms: Sequence[Groups]
) -> dict[str, Array]:
    codes, weights = [codes_of(frame[t.group], t.labels) for t in terms], observed.case_weights
    return {t.name: np.bincount(codes[k], weights, len(t.labels)) for k, t in enumerate(terms)}


@summed
def _cell_sums(
    codes: Sequence[Array], n_cells: Sequence[int], chosen: Array, observed: Observations
) -> tuple[float, tuple[Array, ...]]:
    """Sum the weights of the ``chosen`` rows; and in each cell, them and their squares."""
    weights = observed.weighted(1.0 * chosen)
    powers = weights, weights**2 if observed.sampling else None
    return float(weights.sum()), tuple(
        np.array([np.zeros(count) if w is None else np.bincount(cell, w, count) for w in powers])
        for cell, count in zip(codes, n_cells, strict=True)
    )


class _Marked(NamedTuple):
    """Each cell's rows, those of them that are in no earlier cell, and the thin rows in none."""

    sizes: Array
    n_new: Array
    left: Array


@rowwise
def _marked(codes: Sequence[Array], cells: Sequence[tuple[int, int]], thin: Array) -> _Marked:
    named, (sizes, n_new) = np.zeros(len(thin), dtype=bool), np.zeros((2, len(cells)))
    for place, (j, k) in enumerate(cells):
        rows = codes[j] == k
        sizes[place], n_new[place] = np.count_nonzero(rows), np.count_nonzero(rows & ~named)
        named |= rows
    return _Marked(sizes, n_new, thin & ~named)


@summed
def _count(marked: _Marked) -> tuple[Array, Array, int]:
    return marked.sizes, marked.n_new, count_marked(marked.left)


def _thin_ends(model: Model, thin: Array) -> Iterator[tuple[str, int]]:
    """Yield the ends of numeric columns in which every row is ``thin``, and their rows' number."""
    outline, data = model.outline, model.rows.data
    names = [n for n in model.predictors if is_measured(outline[n]) and n not in model.maps]
    for name, ends in _beyond(data, _inner_ranges(data, names, thin)).items():
        for count, span in ends:
            if count:
                low, high = map(spelled, like([span.low, span.high], outline[name]))
                yield f"{name} = {low}" if low == high else f"{name} from {low} to {high}", count


@summed
def _inner_ranges(data: pd.DataFrame, names: Sequence[str], thin: Array) -> dict[str, Range]:
    return {name: Range.of(numeric(data, name, name)[~thin]) for name in names}


@summed
def _beyond(
    data: pd.DataFrame, inner: dict[str, Range]
) -> dict[str, tuple[tuple[int, Range], ...]]:
    """Return the number and the range of each column's values below and above its inner range."""
    ends = {}
    for name, span in inner.items():
        x = numeric(data, name, name)
        ends[name] = tuple((len(end), Range.of(end)) for end in (x[x < span.low], x[x > span.high]))
    return ends
