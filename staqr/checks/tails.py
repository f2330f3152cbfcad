"""Warnings about the parts of a model that have too few rows beyond the quantile."""

from bisect import insort
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from staqr.calibration.scale import Calibrated
from staqr.checks.cells import Cells
from staqr.errors import counted, listing
from staqr.model.identifiability import undetermined
from staqr.model.model import Model
from staqr.model.partitioned import Partitioned
from staqr.model.response import Response
from staqr.numerics.jit import Array
from staqr.partitions.parts import Parts
from staqr.partitions.tally import Range
from staqr.terms.columns import codes_of, is_measured, numeric, spelled
from staqr.terms.dates import like
from staqr.terms.offers import Groups

_FEWEST_ROWS = 5  # expected beyond the quantile in all
_CHANCE = 0.05  # of no row beyond the quantile, above which the data close no 95% interval
# A fit rests on one row from this leverage on, or if it has less than this of a row in its tail.
_ALONE, _HARDLY = 0.75, 0.1
_FEWEST_IN_GROUP = 0.25  # rows beyond the quantile, under which bands cover less than 0.9


class Tails:
    """Collects, quantile by quantile and in any order, what rests on too few rows."""

    def __init__(self, model: Model, rows: Partitioned) -> None:
        self._model, self._rows = model, rows
        sizes = rows.frame.later(_group_sizes, rows.response, model.groups)
        self._cells = Cells.of(model, rows)
        self._sizes = {name: own @ (own / own.sum()) for name, own in sizes().items()}
        self._flat = sum(len(term.flat_directions()) for term in model.terms)
        self._thin: list[float] = []
        self._places: dict[float, list[str]] = {}
        self._censored: list[str] = []
        self._small: dict[str, list[float]] = {name: [] for name in self._sizes}

    def add(self, found: Calibrated) -> None:
        """Look at one quantile."""
        model, rows, tau, cells = self._model, self._rows, found.tau, self._cells
        tail = min(tau, 1 - tau)
        thin = found.leverage.map(np.greater, min(_ALONE, tail / _HARDLY))
        any_thin = thin.later(np.count_nonzero)
        total, sums = cells.codes.total(_sums, [*map(len, cells.names)], found.seen, rows.response)
        if found.unseen and (names := undetermined(model.terms, rows.designs, found.seen)):
            insort(
                self._censored,
                f"At tau = {tau} the rows whose quantile is not censored cannot tell apart "
                f"{listing(names, 12)}. A prediction beyond the limit says only that it is so.",
            )
        if total * tail < max(_FEWEST_ROWS, self._flat / 2):
            insort(self._thin, tau)
            return
        for name, size in self._sizes.items():
            if size * tail < _FEWEST_IN_GROUP:
                insort(self._small[name], tau)
        few = []
        for j, (counts, squares) in enumerate(sums):
            if model.response.sampling:  # Kish's effective number of rows
                counts = counts**2 / np.maximum(squares, 1e-300)
            few += [(j, k) for k in np.flatnonzero((counts > 0) & ((1 - tail) ** counts > _CHANCE))]
        if few or any_thin():
            marked = cells.codes.map(_marked, few, thin)
            sizes, new, left = marked.total(lambda own: (own[0], own[1], np.count_nonzero(own[2])))
            places = [
                (cells.names[j][k], n)
                for (j, k), n, own in zip(few, sizes, new, strict=True)
                if own
            ]
            if 0 < left < _CHANCE * model.rows:
                places += _ranges(model, rows.data, marked.map(lambda own: own[2]))
            self._places[tau] = [f"{place} ({counted(int(size), 'row')})" for place, size in places]

    def cautions(self) -> list[str]:
        """Word what was found."""
        found, model = list(self._censored), self._model
        if self._thin:
            total = f"{model.rows:,} rows"
            total += f", which count as {model.count:,.4g}," if model.extras.weights else ""
            found.append(
                f"Fewer than {max(_FEWEST_ROWS, -(-self._flat // 2))} of the {total} can be seen "
                f"beyond the quantile at tau = {listing(self._thin)}: too few to estimate it or "
                "its interval well."
            )
        found += [
            f"{name}: a typical group has {self._sizes[name]:.0f} rows, too few to tell its own "
            f"tail at tau = {listing(taus)} from the differences between groups. Those come out "
            "too small, and the groups' bands too narrow."
            for name, taus in self._small.items()
            if taus
        ]
        by_place: dict[str, list[float]] = {}
        for tau, places in sorted(self._places.items()):
            for place in places:
                by_place.setdefault(place, []).append(tau)
        by_levels: dict[str, list[str]] = {}
        for place, taus in by_place.items():
            by_levels.setdefault(listing(taus), []).append(place)
        if by_levels:
            parts = [f"{listing(places, 12)} at tau = {taus}" for taus, places in by_levels.items()]
            found.append(
                f"Too few rows lie beyond the quantile for {'; '.join(parts)}. The estimate there "
                "stays near the data and may not reach the quantile. Merge rare levels or make "
                "them a random effect; transform a column with far values."
            )
        return found


def _group_sizes(
    frame: pd.DataFrame, response: Response, terms: Sequence[Groups]
) -> dict[str, Array]:
    return {
        own.name: np.bincount(
            codes_of(frame[own.group], own.labels), response.weights, len(own.labels)
        )
        for own in terms
    }


def _sums(
    codes: Sequence[Array], counts: Sequence[int], seen: Array, response: Response
) -> tuple[float, tuple[Array, ...]]:
    """Sum the weights of the rows that are ``seen``; and in each cell them and their squares."""
    weights = response.weighted(1.0 * seen)
    powers = weights, weights**2 if response.sampling else None
    return float(weights.sum()), tuple(
        np.array([np.zeros(count) if w is None else np.bincount(own, w, count) for w in powers])
        for own, count in zip(codes, counts, strict=True)
    )


def _marked(
    codes: Sequence[Array], cells: Sequence[tuple[int, int]], thin: Array
) -> tuple[Array, Array, Array]:
    """Count the rows of some cells, and those in no earlier one. Mark the ``thin`` rows in none."""
    named, (sizes, new) = np.zeros(len(thin), dtype=bool), np.zeros((2, len(cells)))
    for place, (j, k) in enumerate(cells):
        rows = codes[j] == k
        sizes[place], new[place] = np.count_nonzero(rows), np.count_nonzero(rows & ~named)
        named |= rows
    return sizes, new, thin & ~named


def _ranges(
    model: Model, data: Parts[pd.DataFrame], thin: Parts[Array]
) -> Iterator[tuple[str, int]]:
    """Yield the ends of numeric columns in which every row is ``thin``, and their rows' number."""
    outline = model.data_outline
    names = [n for n in model.predictors if is_measured(outline[n]) and n not in model.maps]
    columns = data.map(lambda own: {name: numeric(own, name, name) for name in names})
    inner = columns.total(lambda own, at: {n: Range.of(v[~at]) for n, v in own.items()}, thin)
    for name, ends in columns.total(_beyond, inner).items():
        for count, span in ends:
            if count:
                low, high = map(spelled, like([span.low, span.high], outline[name]))
                yield f"{name} = {low}" if low == high else f"{name} from {low} to {high}", count


def _beyond(
    columns: dict[str, Array], inner: dict[str, Range]
) -> dict[str, tuple[tuple[int, Range], ...]]:
    ends = {n: (v[v < inner[n].low], v[v > inner[n].high]) for n, v in columns.items()}
    return {name: tuple((len(own), Range.of(own)) for own in both) for name, both in ends.items()}
