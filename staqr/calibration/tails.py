"""Warnings about the parts of a model that have too few rows beyond the quantile."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from staqr.calibration.scale import Calibrated
from staqr.errors import counted, listing
from staqr.model.expression import display_name
from staqr.model.identifiability import undetermined
from staqr.model.matrix import one_column
from staqr.model.model import Model
from staqr.numerics.jit import Array
from staqr.terms.columns import codes_of, is_measured, numeric, spelled
from staqr.terms.offers import Groups

_FEWEST_ROWS = 5  # expected beyond the quantile in all
_CHANCE = 0.05  # of no row beyond the quantile, above which the data close no 95% interval
# A fit rests on one row from this leverage on, or if it has less than this of a row in its tail.
_ALONE, _HARDLY = 0.75, 0.1
_FEWEST_IN_GROUP = 0.25  # rows beyond the quantile, under which bands cover less than 0.9
_SAMPLE = 1000


class Tails:
    """Collects, quantile by quantile, what rests on too few rows."""

    def __init__(self, model: Model) -> None:
        self._model, self._groups = model, list(_groups(model))
        self._flat = sum(len(term.flat_directions()) for term in model.terms)
        self._thin: list[float] = []
        self._places: dict[str, list[float]] = {}
        self._censored: list[str] = []
        self._sizes = {groups.name: _typical_size(groups, model) for groups in model.groups}
        self._small: dict[str, list[float]] = {}

    def add(self, found: Calibrated) -> None:
        """Look at one quantile."""
        model, tau = self._model, found.level.tau
        tail, weights = min(tau, 1 - tau), model.response.weighted(1.0 * found.seen)
        if not found.seen.all() and (names := undetermined(model.terms, model.designs, found.seen)):
            self._censored.append(
                f"At tau = {tau} the rows whose quantile is not censored cannot tell apart "
                f"{listing(names, 12)}. A prediction beyond the limit says only that it is so."
            )
        if weights.sum() * tail < max(_FEWEST_ROWS, self._flat / 2):
            self._thin.append(tau)
            return
        for name, size in self._sizes.items():
            if size * tail < _FEWEST_IN_GROUP:
                self._small.setdefault(name, []).append(tau)
        named = np.zeros(len(weights), dtype=bool)
        for codes, labels in self._groups:
            counts: Array = np.bincount(codes, weights, len(labels))
            if model.response.sampling:  # Kish's effective number of rows
                counts **= 2
                counts /= np.maximum(np.bincount(codes, weights**2, len(labels)), 1e-300)
            for k in np.flatnonzero((counts > 0) & ((1 - tail) ** counts > _CHANCE)).tolist():
                if not named[rows := codes == k].all():
                    self._note(labels[k], rows, tau)
                    named |= rows
        thin = (found.leverage > min(_ALONE, tail / _HARDLY)) & ~named
        if 0 < thin.mean() < _CHANCE:
            for place, rows in _ranges(model, thin):
                self._note(place, rows, tau)

    def cautions(self) -> list[str]:
        """Word what was found."""
        found, response = list(self._censored), self._model.response
        if self._thin:
            total = f"{len(response.values):,} rows"
            total += "" if response.weights is None else f", which count as {response.count:,.4g},"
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
        ]
        by_levels: dict[str, list[str]] = {}
        for place, taus in self._places.items():
            by_levels.setdefault(listing(taus), []).append(place)
        if by_levels:
            parts = [f"{listing(places, 12)} at tau = {taus}" for taus, places in by_levels.items()]
            found.append(
                f"Too few rows lie beyond the quantile for {'; '.join(parts)}. The estimate there "
                "stays near the data and may not reach the quantile. Merge rare levels or make "
                "them a random effect; transform a column with far values."
            )
        return found

    def _note(self, place: str, rows: Array, tau: float) -> None:
        taus = self._places.setdefault(f"{place} ({counted(int(rows.sum()), 'row')})", [])
        taus.append(tau)


def _typical_size(groups: Groups, model: Model) -> float:
    """Average over the rows the size of a row's group."""
    sizes = np.bincount(codes_of(model.frame[groups.group], groups.labels), model.response.weights)
    return float(sizes @ sizes / sizes.sum())


def _groups(model: Model) -> Iterator[tuple[Array, Sequence[str]]]:
    """Yield each row's group and the groups' names, wherever a flat prior leaves a group alone.

    Those are the levels and cells of the linear part's factors, and the rows in which a direction
    under a flat prior differs from its usual value.
    """
    linear = model.recipe.matrices[0]
    factors = {
        code: one_column(code, model.data, model.recipe.memory)
        for code in (linear.levels or ())
        if model.terms[0].flat_directions()
    }
    cells = {tuple(code for code in product if code in factors) for product in linear.products}
    for cell in sorted(filter(None, cells), key=lambda cell: (len(cell), cell)):
        codes, levels = pd.MultiIndex.from_arrays([factors[code] for code in cell]).factorize()
        pairs = (zip(map(display_name, cell), level, strict=True) for level in levels)
        yield codes, [" and ".join(f"{name} = {value}" for name, value in own) for own in pairs]
    for term, design in zip(model.terms, model.designs, strict=True):
        if not (directions := term.flat_directions()):
            continue
        matrix, vectors = design.distinct(), np.array(list(directions.values())).T
        sample = matrix[design.index[:: len(design.index) // _SAMPLE + 1]] @ vectors
        usual = np.median(sample, axis=0)
        for k in np.flatnonzero((sample == usual).mean(axis=0) > 0.5):
            unusual = ~np.isclose(matrix @ vectors[:, k], usual[k], rtol=1e-9, atol=0)
            name = list(directions)[k]
            yield unusual[design.index].astype(np.int64), [f"the rows without {name}", name]


def _ranges(model: Model, thin: Array) -> Iterator[tuple[str, Array]]:
    """Yield the ends of numeric columns in which every row is ``thin``."""
    for name in model.predictors:
        if not is_measured(column := model.data[name]) or name in model.maps:
            continue
        values = numeric(model.data, name, name)
        for rows in (values < values[~thin].min(), values > values[~thin].max()):
            if rows.any():
                low, high = spelled(column[rows].min()), spelled(column[rows].max())
                yield (
                    f"{name} = {low}" if low == high else f"{name} from {low} to {high}",
                    rows,
                )
