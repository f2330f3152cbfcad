"""Giving the draws of either method the sandwich's covariance, within and between quantiles.

A draw's deviation from the centre is whitened by the posterior's precision, mixed with those of
the other quantiles, and coloured by the sandwich. Where that equals the posterior's covariance and
there is one quantile, the draw stays as it was. So its skewness and the variances' uncertainty
carry over. The mean moves only by the sandwich's shift.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from staqr.calibration.constants import Constants
from staqr.model.model import Model
from staqr.numerics.jit import Array
from staqr.numerics.variates import Random, centred
from staqr.posterior.gaussian import GaussianPosterior
from staqr.posterior.prior import absent_precision
from staqr.posterior.quantile import Sandwich
from staqr.posterior.run import Whitening


def correct(
    model: Model,
    sandwiches: Sequence[Sandwich],
    posteriors: Sequence[GaussianPosterior],
    earlier: Sequence[Whitening],
    draws: list[Array],
    rng: Random,
    constants: Constants,
) -> tuple[Whitening, ...]:
    """Correct each quantile's ``draws``, as (draw, coefficient), in place.

    They are whitened as any ``earlier`` draws were; the result says how, for later ones.
    """
    maps, white = [], []
    for k, values in enumerate(draws):
        held = earlier[k].held if earlier else (values == 0).mean(axis=0) > constants.seldom
        maps.append(_Map(model, sandwiches[k], posteriors[k], held))
        white.append(maps[k].whiten(values, earlier[k] if earlier else None, rng, constants))
    if len(draws) > 1:
        shares, steps = np.mean([m.prior_shares() for m in maps], axis=0), constants.prior_shares
        of_scores = _realigned(_score_correlations(sandwiches), model, maps, constants)
        _mix(white, np.round(shares * steps) / steps, of_scores, _bias_correlations(posteriors))
    shared = _SharedNoise.of(sandwiches[0], len(draws[0]), rng)
    for mapping, values in zip(maps, draws, strict=True):
        mapping.colour(white.pop(0), shared, values)
    return tuple(mapping.whitening for mapping in maps)


class _SharedNoise(NamedTuple):
    """What moves all quantiles of a draw alike: the ``units``' scores, and the groups' ``bias``."""

    units: Array | None
    bias: Array | None

    @classmethod
    def of(cls, sandwich: Sandwich, count: int, rng: Random) -> "_SharedNoise":
        units = None
        if dependent := sandwich.dependent:
            # A few degrees of freedom have wild moments, so the spreads are stratified.
            shares = (rng.permutation(count) + 0.5) / count
            spreads = np.sqrt(dependent.freedom / chdtri(dependent.freedom, shares))
            units = centred(rng.standard_normal((len(dependent.loadings), count)) * spreads)
        return cls(units, centred(rng.standard_normal(count)) if sandwich.sharing else None)


class _Map:
    """One quantile's way from draws to standard coordinates, and on to the sandwich.

    A coefficient that some draws leave out of the model has no normal distribution to correct. It
    is ``held`` as it was drawn, and the others are corrected given it.
    """

    whitening: Whitening

    def __init__(
        self, model: Model, sandwich: Sandwich, posterior: GaussianPosterior, held: Array
    ) -> None:
        self.system = system = posterior.system
        self._sandwich, self.held = sandwich, system.in_block_order(held)
        self._precision, self._normal = posterior.precision.copy(), posterior.normal
        self._holding = np.zeros(system.size)
        for member, term in zip(system.members, model.terms, strict=True):
            if not term.gaussian and (held := self.held[member.ranks]).any():
                absent = absent_precision(system, posterior.sums.gram)[member.ranks]
                self._holding[member.ranks] = absent * held
                self._precision[member.prior] += self._holding[member.ranks]
        if self._holding.any():
            self._normal = system.normal(posterior.sums.gram, self._precision)
        self._meat_gram = system.as_gram(sandwich.meat)
        self._meat = system.normal(self._meat_gram, self._precision)
        self._bread = system.normal(system.as_gram(sandwich.bread), self._precision)
        self._following: Array | float = 0.0

    def whiten(
        self, draws: Array, earlier: Whitening | None, rng: Random, constants: Constants
    ) -> Array:
        """Return standard coordinates as (coefficient, draw), and set the ``whitening``."""
        centre = earlier.centre if earlier else draws.mean(axis=0)
        deviations = self.system.in_block_order((draws - centre).T)
        if self._holding.any():
            self._following = self._normal.solve(self._holding[:, None] * deviations)
            deviations -= self._following
        white = self._normal.whiten(np.ascontiguousarray(deviations), rng)
        if self._holding.any():
            white[self.held] = rng.standard_normal((np.count_nonzero(self.held), len(draws)))
        spreads = np.sqrt(np.einsum("ij,ij->i", white, white) / len(draws))
        spreads = spreads if len(draws) >= constants.enough_draws else np.ones(len(white))
        self.whitening = earlier or Whitening(
            centre, spreads, self.system.in_model_order(self.held)
        )
        white /= self.whitening.spreads[:, None]
        return white

    def colour(self, white: Array, shared: _SharedNoise, draws: Array) -> None:
        """Overwrite the draws with those that standard coordinates give under the sandwich."""
        scores, sandwich, in_model_order = (
            self._scores(white),
            self._sandwich,
            self.system.in_model_order,
        )
        deviations = in_model_order(self._bread.solve(scores) + self._following)
        if (dependent := sandwich.dependent) and shared.units is not None:
            before = dependent.directions.T @ in_model_order(scores)
            after = dependent.remainder @ before + dependent.loadings.T @ shared.units
            deviations += dependent.responses @ (after - before)
        if sandwich.sharing and shared.bias is not None:
            deviations += np.outer(sandwich.sharing.doubt, shared.bias)
        free = (draws != 0) & ~self.whitening.held
        np.add(deviations.T, self.whitening.centre + sandwich.shift, out=draws, where=free)

    def coloured(self, white: Array) -> Array:
        """Return ``B^-1 M^(1/2)`` times standard coordinates, which are overwritten."""
        return self._bread.solve(self._scores(white))

    def _scores(self, white: Array) -> Array:
        white *= self.whitening.spreads[:, None]
        return self._meat.scatter(white)

    def prior_shares(self) -> Array:
        """Return the prior's share of each coordinate: how its pivot follows the prior's scale."""
        step = 1e-4
        firmer = self.system.normal(self._meat_gram, self._precision * (1 + step))
        return np.asarray(np.clip(2 * (firmer.pivots() - self._meat.pivots()) / step, 0, 1))


def _score_correlations(sandwiches: Sequence[Sandwich]) -> Array:
    """Return the correlations of the rows' scores at the quantiles.

    Smoothed over the fit's uncertainty, as the estimate has them, they are more alike than signs.
    """
    scores = np.array([sandwich.scores for sandwich in sandwiches])
    scores /= np.linalg.norm(scores, axis=1, keepdims=True)
    return np.asarray(scores @ scores.T)


def _realigned(between: Array, model: Model, maps: Sequence[_Map], constants: Constants) -> Array:
    """Raise the correlations by what the noise of the quantiles' breads will take from them.

    That is measured on the linear coefficients, by colouring the same coordinates at each quantile.
    It is little, but so is all that tells neighbouring quantiles apart.
    """
    system = maps[0].system
    places = [member.ranks for member in system.members if model.terms[member.term].tabulated]
    held = np.any([mapping.held for mapping in maps], axis=0)
    if not len(chosen := np.setdiff1d(np.concatenate([[], *places]), np.flatnonzero(held))):
        return between
    probes = np.random.default_rng(0).standard_normal((system.size, constants.probes))
    images = np.array([m.coloured(probes.copy())[chosen.astype(np.int64)] for m in maps])
    images /= np.linalg.norm(images, axis=2, keepdims=True)
    alike = np.median(np.einsum("kcp,lcp->klc", images, images), axis=2)
    raised = np.minimum(between / np.maximum(alike, constants.least_alike), 1)
    values, vectors = np.linalg.eigh(raised)
    root = vectors * np.sqrt(np.maximum(values, 0))
    root /= np.linalg.norm(root, axis=1, keepdims=True)
    return np.asarray(root @ root.T)


def _bias_correlations(posteriors: Sequence[GaussianPosterior]) -> Array:
    """Return the correlations of the fits in what the prior shrinks, and so of their biases."""
    system, precision = posteriors[0].system, np.mean([p.precision for p in posteriors], axis=0)
    deviations = np.array([posterior.mean - posterior.prior.mean for posterior in posteriors])
    products = deviations @ np.array([system.pull(precision, row) for row in deviations]).T
    if not (products.diagonal() > 0).all():
        return np.ones(products.shape)
    sizes = np.sqrt(products.diagonal())
    return np.asarray(products / sizes / sizes[:, None])


def _mix(white: list[Array], shares: Array, of_scores: Array, of_prior: Array) -> None:
    """Correlate the quantiles' coordinates, each by its ``shares`` of the two sources."""
    for share in np.unique(shares):
        values, vectors = np.linalg.eigh((1 - share) * of_scores + share * of_prior)
        root = vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T
        chosen = np.flatnonzero(shares == share)
        n_chunks = 1 + len(chosen) * len(white) * white[0].shape[1] // 10**6
        for rows in np.array_split(chosen, n_chunks):
            mixed = np.tensordot(root, np.array([values[rows] for values in white]), 1)
            for values, part in zip(white, mixed, strict=True):
                values[rows] = part
