"""By what factor dependent rows overstate their information on a smooth term.

The scale is multiplied by the largest such *design effect*, so that no curve follows the noise. For
clusters it is Moulton's factor. For a series it is the spectrum of the scores, from an
autoregression, averaged over the frequencies at which the term is uncertain.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.linalg import solve_toeplitz

from staqr.calibration.constants import Constants
from staqr.calibration.units import periods_of
from staqr.model.dependence import Dependence
from staqr.numerics.jit import Array
from staqr.posterior.gaussian import GaussianPosterior
from staqr.propagation.joint import JointModel


@dataclass(frozen=True, eq=False)
class _Cells:
    """The rows' clusters or periods. Periods are ``ordered``, and so have frequencies."""

    codes: Array
    ordered: bool

    def power(self, effect: Array) -> Array:
        """Return the part of an effect's sum of squares that lies between cells, by frequency."""
        sums = np.bincount(self.codes, effect) / np.sqrt(np.bincount(self.codes))
        if not self.ordered:
            return np.array([sums @ sums])
        power = np.abs(np.fft.rfft(sums, 2 * len(sums))) ** 2
        return np.asarray(power * (sums @ sums) / max(power.sum(), 1e-300))

    def spectrum(self, scores: Array, most_lags: int) -> tuple[Array, float]:
        """Return standardised scores' variance between cells, by frequency, and within them."""
        sizes, sums = np.bincount(self.codes), np.bincount(self.codes, scores)
        between = sums / np.sqrt(sizes)
        within = (len(scores) - between @ between) / max(len(scores) - len(sizes), 1)
        if not self.ordered:
            return np.array([sums @ sums / len(scores)]), float(within)
        coefficients, variance = _autoregression(between, most_lags)
        response = np.fft.rfft(np.append(1.0, -coefficients), 2 * len(sums))
        return variance / np.abs(response) ** 2, float(within)


@dataclass(frozen=True, eq=False)
class DesignEffect:
    """For each way, the ``shares`` of the penalised terms' uncertainty, as (term, frequency).

    The fit has ``absorbed`` some share of the variance between each way's clusters.
    """

    cells: Sequence[_Cells]
    terms: Sequence[int]
    shares: Sequence[Array]
    absorbed: Sequence[float]
    most_lags: int

    @classmethod
    def of(
        cls, joint: JointModel, posterior: GaussianPosterior, constants: Constants
    ) -> "DesignEffect":
        """Measure the shares on a few draws of each term. Groups are no smooth term."""
        system, cells = joint.system, _cells(joint.model.dependence, joint.model.rows.data)
        terms = [
            k
            for k, member in enumerate(system.members)
            if posterior.precision[member.prior].any() and not system.terms[k].offers().groups
        ]
        white = np.random.default_rng(0).standard_normal((system.size, constants.effect_draws))
        draws, shares = posterior.normal.colour(white), [list[Array]() for _ in cells]
        for k in terms:
            masked, ranks = np.zeros_like(draws), system.members[k].ranks
            masked[ranks] = draws[ranks]
            effects = np.array([joint.design.product(draw.copy()) for draw in masked.T])
            effects -= effects.mean(axis=1, keepdims=True)
            for way, by_term in zip(cells, shares, strict=True):
                by_term.append(np.sum([*map(way.power, effects)], axis=0) / (effects**2).sum())
        freedom, absorbed = [posterior.freedom[system.members[k].ranks].sum() for k in terms], []
        for way, by_term in zip(cells, shares, strict=True):
            between = 1 + sum(f * share.sum() for f, share in zip(freedom, by_term, strict=True))
            absorbed.append(0.0 if way.ordered else min(between / (way.codes.max() + 1), 0.5))
        return cls(cells, terms, [*map(np.array, shares)], absorbed, constants.most_lags)

    @property
    def if_equal(self) -> float:
        """The largest design effect if the rows of each cluster had the very same error."""
        pairs = zip(self.cells, self.shares, strict=True) if self.terms else ()
        sizes = ((np.bincount(w.codes)[w.codes].mean(), s.max()) for w, s in pairs if not w.ordered)
        return float(1 + sum((size - 1) * share for size, share in sizes))

    def by_term(self, scores: Array) -> dict[int, float]:
        """Return each term's design effect under these scores."""
        if not self.terms:
            return {}
        effects = np.ones(len(self.terms))
        for k, (way, shares) in enumerate(zip(self.cells, self.shares, strict=True)):
            between, within = way.spectrum(_standardised(scores), self.most_lags)
            effects += (
                shares @ between / (1 - self.absorbed[k]) + (1 - shares.sum(axis=1)) * within - 1
            )
        return dict(zip(self.terms, effects.tolist(), strict=True))

    def deviance(self, residual: Array) -> float:
        """Return minus twice the log likelihood of residuals that are dependent in these ways.

        The mean of a log spectrum is the log variance of the innovations (Kolmogorov's formula).
        """
        total, n_rows = 0.0, len(residual)
        for way in self.cells:
            between, within = way.spectrum(_standardised(residual), self.most_lags)
            n_cells, logs = way.codes.max() + 1, np.log(np.maximum([*between, within], 1e-300))
            total += n_cells * logs[:-1].mean() + (n_rows - n_cells) * logs[-1]
            total += n_rows * np.log(max(residual.var(), 1e-300))
        return float(total)

    def largest(self, scores: Array) -> float:
        """Return the factor on the scale."""
        return max([1.0, *self.by_term(scores).values()])

    def of_mean(self, scores: Array) -> float:
        """Return the design effect of the scores' mean."""
        spectra = [way.spectrum(_standardised(scores), self.most_lags)[0] for way in self.cells]
        return max(1.0, float(1 + sum(spectrum[0] - 1 for spectrum in spectra)))


def _cells(dependence: Dependence, data: pd.DataFrame) -> list[_Cells]:
    cells = [_Cells(pd.factorize(data[name])[0], False) for name in dependence.clusters]
    if dependence.serial is not None:
        cells.append(_Cells(periods_of(data[dependence.serial]), True))
    return cells


def _standardised(scores: Array) -> Array:
    return np.asarray((scores - scores.mean()) / max(scores.std(), 1e-300))


def _autoregression(series: Array, most_lags: int) -> tuple[Array, float]:
    """Return Yule and Walker's coefficients and innovation variance, at the order of least BIC."""
    count = len(series)
    lags = range(min(most_lags, count // 4) + 1)
    covariances = np.array([series[lag:] @ series[: count - lag] for lag in lags]) / count
    fits = [(np.empty(0), float(covariances[0]))]
    for order in lags[1:] if covariances[0] else ():
        coefficients = solve_toeplitz(covariances[:order], covariances[1 : order + 1])
        fits.append((coefficients, covariances[0] - coefficients @ covariances[1 : order + 1]))
    return min(fits, key=lambda fit: fit[1] * count ** (len(fit[0]) / count))
