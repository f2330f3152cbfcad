"""Giving the draws of either method the sandwich's covariance, within and between quantiles.

A draw's deviation from the centre is whitened by the posterior's precision, mixed with those of
the other quantiles, and coloured by the sandwich. Where that equals the posterior's covariance and
there is one quantile, the draw stays as it was. So its skewness and the variances' uncertainty
carry over. The mean moves only by the sandwich's shift.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from staqr.model.model import Model
from staqr.numerics.jit import Array
from staqr.numerics.variates import Random
from staqr.posterior.level import Level, Sandwich
from staqr.propagation.evidence import Given
from staqr.propagation.pilot import absent_precision

_SELDOM = 0.01  # share of draws that may leave a coefficient out before it is held
_ENOUGH_DRAWS = 100  # to estimate a whitened coordinate's spread
_SHARES = 16  # steps in which the prior's share of a coordinate is told apart
_NUDGE = 1e-4
_PROBES = 64
_LEAST_KEPT = 0.9  # of a correlation; levels whose breads differ by more differ in truth


def corrected(
    model: Model, levels: Sequence[Level], givens: Sequence[Given], draws: list[Array], rng: Random
) -> list[Level]:
    """Correct each level's ``draws``, as (draw, coefficient), in place; return settled levels."""
    maps = [_Map(model, *own) for own in zip(levels, givens, draws, strict=True)]
    white = [own.whiten(values, rng) for own, values in zip(maps, draws, strict=True)]
    if len(levels) > 1:
        shares = np.mean([own.prior_shares() for own in maps], axis=0)
        between = _realigned(_between(levels), model, maps)
        _mix(white, np.round(shares * _SHARES) / _SHARES, between, _alike(givens))
    for own, values in zip(maps, draws, strict=True):
        own.colour(white.pop(0), values)
    return [replace(level, sandwich=own.sandwich) for level, own in zip(levels, maps, strict=True)]


class _Map:
    """One level's way from draws to standard coordinates, and on to the sandwich.

    A coefficient that some draws leave out of the model has no normal distribution to correct. It
    is held as it was drawn, and the others are corrected given it.
    """

    def __init__(self, model: Model, level: Level, given: Given, draws: Array) -> None:
        assert level.sandwich is not None
        self.sandwich, self.system = level.sandwich, given.prior.system
        if self.sandwich.centre is None:
            held = (draws == 0).mean(axis=0) > _SELDOM
            self.sandwich = replace(self.sandwich, centre=draws.mean(axis=0), held=held)
        assert self.sandwich.held is not None
        system, self.held = self.system, self.system.in_block_order(self.sandwich.held)
        self._precision, self._normal = given.precision.copy(), given.normal
        self._holding = np.zeros(system.size)
        for member, term in zip(system.members, model.terms, strict=True):
            if not term.gaussian and (own := self.held[member.ranks]).any():
                absent = absent_precision(model.designs[member.term], system.unit)
                self._holding[member.ranks] = absent * own
                self._precision[member.prior] += self._holding[member.ranks]
        if self._holding.any():
            self._normal = system.normal(given.sites.gram, self._precision)
        if level.sums is None:
            grams = map(system.design.whole.gram, (self.sandwich.bread, self.sandwich.meat))
        else:
            grams = map(system.from_matrix, (level.sums.bread, level.sums.meat))
        bread_gram, self._meat_gram = grams
        self._meat = system.normal(self._meat_gram, self._precision)
        self._bread = system.normal(bread_gram, self._precision)
        self._following: Array | float = 0.0

    def whiten(self, draws: Array, rng: Random) -> Array:
        """Return standard coordinates as (coefficient, draw)."""
        deviations = self.system.in_block_order((draws - self.sandwich.centre).T)
        if self._holding.any():
            self._following = self._normal.solve(self._holding[:, None] * deviations)
            deviations -= self._following
        white = self._normal.whiten(np.ascontiguousarray(deviations), rng)
        if self._holding.any():
            white[self.held] = rng.standard_normal((np.count_nonzero(self.held), len(draws)))
        if self.sandwich.spreads is None:
            spreads = np.sqrt(np.einsum("ij,ij->i", white, white) / len(draws))
            spreads = spreads if len(draws) >= _ENOUGH_DRAWS else np.ones(len(white))
            self.sandwich = replace(self.sandwich, spreads=spreads)
        white /= self._spreads
        return white

    def colour(self, white: Array, draws: Array) -> None:
        """Overwrite the draws with those that standard coordinates give under the sandwich."""
        system, sandwich = self.system, self.sandwich
        assert sandwich.held is not None
        assert sandwich.centre is not None
        deviations = self.coloured(white) + self._following
        free = (draws != 0) & ~sandwich.held
        centre = sandwich.centre if sandwich.shift is None else sandwich.centre + sandwich.shift
        np.add(system.in_model_order(deviations).T, centre, out=draws, where=free)

    def coloured(self, white: Array) -> Array:
        """Return the deviations that standard coordinates give, which are overwritten."""
        white *= self._spreads
        return self._bread.solve(self._meat.scatter(white))

    def prior_shares(self) -> Array:
        """Return the prior's share of each coordinate: how its pivot follows the prior's scale."""
        firmer = self.system.normal(self._meat_gram, self._precision * (1 + _NUDGE))
        return np.asarray(np.clip(2 * (firmer.pivots() - self._meat.pivots()) / _NUDGE, 0, 1))

    @property
    def _spreads(self) -> Array:
        sandwich: Sandwich = self.sandwich
        assert sandwich.spreads is not None
        return sandwich.spreads[:, None]


def _between(levels: Sequence[Level]) -> Array:
    """Return the correlations of the rows' scores at the levels.

    Smoothed over the fit's uncertainty, as the estimate has them, they are more alike than signs.
    """
    scores = np.array([level.sandwich.scores for level in levels if level.sandwich])
    scores /= np.linalg.norm(scores, axis=1, keepdims=True)
    return np.asarray(scores @ scores.T)


def _realigned(between: Array, model: Model, maps: Sequence[_Map]) -> Array:
    """Raise the correlations by what the noise of the levels' breads will take from them.

    That is measured on the linear coefficients, by colouring the same coordinates at each level.
    It is little, but so is all that tells neighbouring levels apart.
    """
    system = maps[0].system
    places = [
        m.ranks for m, term in zip(system.members, model.terms, strict=True) if term.tabulated
    ]
    held = np.any([own.held for own in maps], axis=0)
    if not len(chosen := np.setdiff1d(np.concatenate([[], *places]), np.flatnonzero(held))):
        return between
    probes = np.random.default_rng(0).standard_normal((system.size, _PROBES))
    images = np.array([own.coloured(probes.copy())[chosen.astype(np.int64)] for own in maps])
    images /= np.linalg.norm(images, axis=2, keepdims=True)
    kept = np.median(np.einsum("kcp,lcp->klc", images, images), axis=2)
    values, vectors = np.linalg.eigh(np.minimum(between / np.maximum(kept, _LEAST_KEPT), 1))
    root = vectors * np.sqrt(np.maximum(values, 0))
    root /= np.linalg.norm(root, axis=1, keepdims=True)
    return np.asarray(root @ root.T)


def _alike(givens: Sequence[Given]) -> Array:
    """Return the correlations of the levels' fits in what the prior shrinks, and so of its bias."""
    system, precision = givens[0].prior.system, np.mean([own.precision for own in givens], axis=0)
    deviations = np.array([own.mean - own.prior.mean for own in givens])
    products = deviations @ np.array([system.pull(precision, own) for own in deviations]).T
    if not (products.diagonal() > 0).all():
        return np.ones(products.shape)
    sizes = np.sqrt(products.diagonal())
    return np.asarray(products / sizes / sizes[:, None])


def _mix(white: list[Array], shares: Array, of_scores: Array, of_prior: Array) -> None:
    """Correlate the levels' independent coordinates, each by its ``shares`` of the two sources."""
    for share in np.unique(shares):
        values, vectors = np.linalg.eigh((1 - share) * of_scores + share * of_prior)
        root = vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T
        chosen = np.flatnonzero(shares == share)
        for rows in np.array_split(
            chosen, 1 + len(chosen) * len(white) * white[0].shape[1] // 10**6
        ):
            mixed = np.tensordot(root, np.array([own[rows] for own in white]), 1)
            for own, part in zip(white, mixed, strict=True):
                own[rows] = part
