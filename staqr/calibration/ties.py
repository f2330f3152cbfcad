"""Tied responses, which have no density. An *atom* is a value that a large share of them have."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from staqr.calibration.constants import Constants
from staqr.model.responses.observations import Observations
from staqr.numerics.jit import Array
from staqr.partitions.merging import count_marked
from staqr.partitions.sharded import later, rowwise, summed
from staqr.partitions.tally import Tally
from staqr.posterior.run import Support


@dataclass(frozen=True, eq=False)
class TiedRows:
    """Which exact responses are ``tied``, with the ``steps`` to the nearest other value.

    ``copies`` is what each row counts for, and ``atoms`` has the rows of each atom.
    """

    tied: Array
    steps: Array
    copies: Array
    atoms: tuple[Array, ...] = ()

    def touching(self, residual: Array, variance: Array, reach: float) -> Array:
        """Mark the tied rows that lie within ``reach`` standard deviations of their fit."""
        return np.asarray(self.tied & (residual**2 < reach**2 * variance))

    @cached_property
    def rounding(self) -> Array:
        """The steps of the rows that are tied through rounding, rather than in an atom."""
        steps = self.steps.copy()
        for rows in self.atoms:
            steps[rows] = 0.0
        return steps


@dataclass(frozen=True, eq=False)
class Ties:
    """The ties in all ``rows``, whether there are ``any``, the ``atoms``, and the ``support``."""

    rows: TiedRows
    any: bool
    atoms: tuple[float, ...]
    support: Support

    @property
    def has_inner_spike(self) -> bool:
        """Whether some atom is neither an edge nor a count, for both of which bands allow."""
        support = self.support
        return not support.whole and bool({*self.atoms} - {support.low, support.high})

    @classmethod
    def of(cls, observed: Observations, count: float, constants: Constants) -> "Ties":
        """Find them, among rows that ``count`` as so many."""
        n_bounded, n_fractions = later(count_marked, observed.sides), later(_fractions, observed)
        tally = _tally(observed)
        lows, highs, totals = tally.lows, tally.highs, tally.weights
        gaps = np.concatenate([[np.inf], lows[1:] - highs[:-1], [np.inf]])
        tied = np.array([lows, np.minimum(gaps[:-1], gaps[1:]), totals])[:, lows == highs]
        # A tally of partitions may have merged a common value with its neighbours.
        if (crowded := (totals > constants.common * count) & (lows < highs)).any():
            common = np.unique(_common(observed, lows[crowded], highs[crowded], constants.common))
            counts, bins = _counts(observed, common), np.searchsorted(lows, common, "right") - 1
            apart = (highs - lows)[bins] / (totals[bins] - counts + 1)
            tied = np.hstack([tied, [common, apart, counts]])
        values, steps, counts = tied[:, tied[2] >= 2]
        atoms = values[counts > max(constants.atom_share * count, 1)]
        rows = _tied_rows(observed, values, steps, atoms)
        support = Support()
        if len(values) and not n_bounded():
            common = values[counts >= max(constants.edge_share * count, constants.fewest_rows)]
            low, high = float(lows[0]), float(highs[-1])
            edges = low if low in common else -np.inf, high if high in common else np.inf
            support = Support(*edges, whole=not n_fractions())
        return cls(rows, bool(len(values)), tuple(atoms.tolist()), support)


@summed
def _fractions(observed: Observations) -> int:
    return int(np.count_nonzero(observed.values % 1))


@rowwise
def _tied_rows(observed: Observations, values: Array, steps: Array, atoms: Array) -> TiedRows:
    """Look the rows up among the tied ``values``."""
    copies = observed.copied(np.ones(len(observed.values)))
    if not len(values):
        return TiedRows(copies < 0, 0 * copies, copies)
    places = pd.Index(values).get_indexer(observed.values)
    tied = observed.exact & (places >= 0)
    rows = tuple(np.flatnonzero(tied & (observed.values == value)) for value in atoms)
    return TiedRows(tied, steps[places] * tied, copies, rows)


@summed
def _tally(observed: Observations) -> Tally:
    if observed.copies is None and not observed.any_bound:
        return Tally.of(observed.values)
    return Tally.of(observed.values, observed.copied(1.0 * observed.exact))


@summed
def _common(observed: Observations, lows: Array, highs: Array, share: float) -> list[float]:
    """List a partition's common values in some bins. What is common in all is so in one."""
    tally = _tally(observed)
    values = tally.lows[tally.weights > share * tally.weights.sum()]
    bins = np.searchsorted(lows, values, "right") - 1
    return list(values[(bins >= 0) & (values <= highs[bins])])


@summed
def _counts(observed: Observations, values: Array) -> Array:
    places = pd.Index(values).get_indexer(observed.values) + 1
    return np.bincount(places, observed.copied(1.0 * observed.exact), len(values) + 1)[1:]
