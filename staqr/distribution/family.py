"""What left-out rows tell of all rows' distributions, and those of some particular rows."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from staqr.distribution import constants
from staqr.distribution.atoms import Atoms, Distances
from staqr.distribution.lines import BrokenLines
from staqr.distribution.shape import Positions, Shape, reconsidered
from staqr.numerics.jit import Array


class Evidence(NamedTuple):
    """Responses as in ``Observations``, beside ``quantiles`` that were fitted without them.

    ``errors`` has the standard errors of the first and the last quantile.
    """

    values: Array
    sides: Array
    weights: Array
    quantiles: Array
    errors: Array

    def taken(self, rows: Array) -> "Evidence":
        """Return that of some rows."""
        return Evidence(*(array[rows] for array in self))


@dataclass(frozen=True, eq=False)
class Ruler:
    """Measures responses against their quantiles.

    The response has a ``unit``, lies between ``low`` and ``high``, and may be ``counts``. A row has
    the ``typical`` distances from its middle quantile to the first and the last.
    """

    unit: float
    low: float
    high: float
    counts: bool
    atoms: Array
    typical: Array

    def settled(self, quantiles: Array) -> Array:
        """Keep quantiles within the range, and put those that are all but in an atom there."""
        quantiles = quantiles.clip(self.low, self.high)
        for atom in () if self.counts else self.atoms:
            quantiles[abs(quantiles - atom) < constants.NEAR_ATOM * self.unit] = atom
        return quantiles

    def spreads(self, quantiles: Array, errors: Array) -> Array:
        """Return the length of a step of position in each tail. It grows with the fit's error."""
        share = constants.TYPICAL_SHARE
        return np.asarray(
            np.hypot((1 - share) * _reaches(quantiles) + share * self.typical, errors)
        )

    def lines(self, quantiles: Array, spreads: Array) -> BrokenLines:
        """Return each row's map from a value to its position."""
        positions = np.broadcast_to(np.arange(quantiles.shape[1], dtype=float), quantiles.shape)
        return BrokenLines(quantiles, positions, 1 / spreads)

    @property
    def cuts(self) -> Array:
        """The values just under the atoms and at them; for counts, those halfway to the next."""
        under = self.atoms - 0.5 if self.counts else np.nextafter(self.atoms, -np.inf)
        over = self.atoms + 0.5 * self.counts
        return np.unique([*under[self.atoms > self.low], *over[self.atoms < self.high]])


@dataclass(frozen=True, eq=False)
class Family:
    """The distributions of all rows of one fit, given their quantiles at the ``taus``."""

    taus: Array
    ruler: Ruler
    shape: Shape
    atoms: Atoms | None

    @classmethod
    def of(
        cls, rows: Evidence, taus: Array, unit: float, edges: tuple[float, float], logarithm: bool
    ) -> "Family":
        """Learn it. The ``edges`` may be infinite.

        If the response is a ``logarithm``, its upper tail is at most exponential, which is Pareto's
        before the logarithm was taken.
        """
        rows = rows._replace(weights=rows.weights * rows.weights.sum() / (rows.weights**2).sum())
        ruler = _ruler(rows, unit, edges)
        quantiles, values = ruler.settled(rows.quantiles), rows.values
        spreads, atoms = ruler.spreads(quantiles, rows.errors), None
        if len(ruler.atoms):
            distances = Distances(quantiles, spreads.sum(axis=1), unit)
            atoms = Atoms.of(ruler.cuts, values, rows.weights, distances)
        smooth = ruler.counts | ~np.isin(values, ruler.atoms)
        if ruler.counts:  # a count is a continuous variable, rounded
            values = values + np.random.default_rng(0).uniform(-0.5, 0.5, len(values))
        places = ruler.lines(quantiles, spreads)(values[:, None])[:, 0]
        positions = Positions(places[smooth], rows.sides[smooth], rows.weights[smooth])
        shape = Shape.of(positions, taus, rows.weights.sum(), 0.0 if logarithm else np.inf)
        tails = []
        for side, tail in enumerate([shape.lower, shape.upper]):
            steps = (values - quantiles[:, len(taus) // 2]) / spreads[:, side]
            outwards = Positions(steps, rows.sides, rows.weights)
            tails.append(reconsidered(tail, outwards if side else outwards.mirrored()))
        return cls(taus, ruler, replace(shape, lower=tails[0], upper=tails[1]), atoms)

    def at(self, quantiles: Array, errors: Array) -> "Members":
        """Return the distributions of rows with these sorted quantiles."""
        quantiles = self.ruler.settled(quantiles)
        return Members(self, quantiles, self.ruler.spreads(quantiles, errors))


@dataclass(frozen=True, eq=False)
class Members:
    """The distributions of some rows. Arguments and results are (row, value), or broadcast so."""

    family: Family
    quantiles: Array
    spreads: Array

    def __len__(self) -> int:
        return len(self.quantiles)

    def taken(self, rows: Any) -> "Members":
        """Return those of some rows."""
        return replace(self, quantiles=self.quantiles[rows], spreads=self.spreads[rows])

    def with_upper_shape(self, value: float) -> "Members":
        """Return the same with another shape of the upper tail."""
        shape = replace(self.family.shape, upper=replace(self.family.shape.upper, shape=value))
        return replace(self, family=replace(self.family, shape=shape))

    def score(self, values: Array, *, strictly: bool = False) -> Array:
        """Return the normal score of ``P(y <= value)``, or ``strictly`` of ``P(y < value)``."""
        ruler = self.family.ruler
        values = np.nextafter(values, -np.inf) if strictly else values
        smooth = np.floor(values) + 0.5 if ruler.counts else values
        scores = self.family.shape.score(self._positions(smooth))
        scores = self._correction(scores) if self.family.atoms else scores
        return np.where(values < ruler.low, -np.inf, np.where(values >= ruler.high, np.inf, scores))

    def value(self, scores: Array) -> Array:
        """Return the quantiles at the levels with these normal scores."""
        ruler, shape = self.family.ruler, self.family.shape
        plain = self._correction.inverse(scores) if self.family.atoms else scores
        values = self._positions.inverse(shape.position(plain))
        if ruler.counts:
            return np.asarray(values.round().clip(ruler.low, ruler.high) + 0.0)  # no -0.0
        for atom in ruler.atoms:  # exactly, which the maps would miss by rounding
            ends = (self.score(np.array([[atom]]), strictly=side) for side in (True, False))
            values[(next(ends) <= scores) & (scores <= next(ends))] = atom
        return np.asarray(values.clip(ruler.low, ruler.high))

    @cached_property
    def _positions(self) -> BrokenLines:
        return self.family.ruler.lines(self.quantiles, self.spreads)

    @cached_property
    def _correction(self) -> BrokenLines:
        """The map that gives the atoms' cuts their scores, and leaves the levels theirs."""
        family, atoms = self.family, self.family.atoms
        if atoms is None:
            raise ValueError("There is nothing to correct without atoms.")
        distances = Distances(self.quantiles, self.spreads.sum(axis=1), family.ruler.unit)
        levels = np.broadcast_to(ndtri(family.taus), self.quantiles.shape)
        before = family.shape.score(self._positions(atoms.cuts[None]))
        after = atoms.scores(distances, levels[0])
        x, y = (np.sort(np.hstack([levels, scores])) for scores in (before, after))
        return BrokenLines(x, y, np.ones((len(x), 2)))


def _reaches(quantiles: Array) -> Array:
    """Return the distances from the middle quantile to the first and the last."""
    return np.asarray(abs(quantiles[:, [0, -1]] - quantiles[:, [quantiles.shape[1] // 2]]))


def _ruler(rows: Evidence, unit: float, edges: tuple[float, float]) -> Ruler:
    """Find the atoms, and what else the responses keep to, unless some are censored."""
    (low, high), atoms, counts = edges, np.zeros(0), False
    if not rows.sides.any():
        values, places, copies = np.unique(rows.values, return_inverse=True, return_counts=True)
        common = np.bincount(places, rows.weights) > constants.ATOM_SHARE * rows.weights.sum()
        common = (common & (copies >= constants.FEWEST_ROWS)) | np.isin(values, edges)
        atoms, counts = (
            values[common],
            bool(unit < constants.COARSE_UNIT and not (values % 1).any()),
        )
        low = values[0] if common[0] else max(low, 0.0) if counts and values[0] >= 0 else low
        high = values[-1] if common[-1] else high
    typical = np.median(_reaches(rows.quantiles.clip(low, high)), axis=0)
    # If most quantiles lie in one atom, their distances say nothing of the spread.
    typical = np.where(typical > constants.NEAR_ATOM * unit, typical, unit)
    return Ruler(unit, float(low), float(high), counts, atoms, typical)
