"""Quantiles over all individuals, from a fit whose quantiles are those within one individual.

If a row's noise has the spread ``sigma`` and its groups add the variance ``v``, normal parts make
the marginal quantile the population's plus ``z (s - sigma)``, with ``s^2 = sigma^2 + v``. That is
the prior guess of a small quantile regression on the fitted rows, which mends it for parts that
are not normal. Its uncertainty is a sandwich over the groups, joint across the levels.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from staqr.errors import StaqrError
from staqr.model.model import Model
from staqr.model.response import robust_spread
from staqr.numerics.design import Design
from staqr.numerics.jit import Array
from staqr.results.prediction.predictor import Predictor
from staqr.sampler.run import Run

_MOST_ROWS = 50_000
_DOUBT = 0.5  # prior standard deviation of each correction, in units of the marginal spread
_LEAST_SPREAD = 0.1  # of the residuals' spread, which a row's keeps where the levels cross


@dataclass(frozen=True, eq=False)
class _Columns:
    """The columns in which the marginal quantile may differ from the population's."""

    model: Model
    run: Run
    noise: float

    def __call__(self, frame: pd.DataFrame, population: Array) -> tuple[Array, Array]:
        """Return them, with ``s - sigma`` first, and ``s``."""
        scores, sigma = ndtri(self.run.taus.to_numpy()), np.full(len(frame), self.noise)
        if len(scores) > 1:
            sigma = (population[:, -1] - population[:, 0]) / (scores[-1] - scores[0])
            sigma = np.hypot(np.maximum(sigma, 0), _LEAST_SPREAD * self.noise)
        variance, effects = sigma**2, []
        for term in self.model.groups:
            new = self.run.draws[f"{term.name}.new"].reshape(-1, len(term.effects))
            effects.append(matrix := term.effect_matrix(frame))
            variance += ((matrix @ np.atleast_2d(np.cov(new.T))) * matrix).sum(axis=1)
        spread = np.sqrt(variance)
        return np.column_stack([spread - sigma, spread, *effects, np.ones(len(frame))]), spread


@dataclass(frozen=True, eq=False)
class Marginal:
    """Draws, as (chain, draw, tau, column), of the coefficients of the ``columns``."""

    columns: _Columns
    draws: Array

    @classmethod
    def of(cls, model: Model, run: Run) -> "Marginal":
        """Estimate them from the fitted rows."""
        if model.response.binary:
            raise StaqrError("groups='marginal' needs a continuous response. Use groups='new'.")
        rng, response = np.random.default_rng(run.schedule.seed), model.response
        rows = np.sort(rng.permutation(len(model.frame))[:_MOST_ROWS])
        frame, values = model.frame.iloc[rows], response.values[rows]
        middle = Predictor.of(model, run, frame).mean()[:, len(run.levels) // 2]
        columns = _Columns(model, run, robust_spread(values - middle))
        predictor = Predictor.of(model, run, frame, "population")
        matrix, spread = columns(frame, population := predictor.mean())
        whitening = _whitening(matrix / spread[:, None])
        standard = matrix / spread[:, None] @ whitening

        clusters = [pd.factorize(frame[term.group])[0] for term in model.groups]
        weights = response.weighted(np.ones(len(response.values)))[rows]
        # Against the prior, the rows count as the geometric mean of their number and the groups'.
        weights *= np.sqrt(len(rows) * (min(map(np.max, clusters)) + 1)) / weights.sum()
        shape = (*run.draws["scale"].shape, matrix.shape[1])
        draws, influences = np.zeros(shape), []
        for k, tau in enumerate(run.taus):
            guess = population[:, k] + ndtri(tau) * matrix[:, 0]
            own = weights
            if response.limits is not None:  # a quantile beyond a limit learns nothing from a row
                own = own * (response.limits[0, rows] < guess) * (guess < response.limits[1, rows])
            found, scores, pull = _regression(standard, (values - guess) / spread, own, tau)
            influences.append(scores @ whitening.T)
            draws[:, :, k] = whitening @ found + ndtri(tau) * np.eye(shape[3])[0]
            # The regression takes up what a draw of the population's quantile errs in its columns.
            for design, part in zip(predictor.designs, predictor.draws, strict=True):
                taken = np.array([design.totals(row / spread) for row in whitening @ pull])
                draws[:, :, k] -= (part[:, :, k] - part[:, :, k].mean(axis=(0, 1))) @ taken.T
        return cls(columns, draws + _sampling_noise(np.hstack(influences), clusters, shape, rng))

    def added_to(self, population: Predictor, frame: pd.DataFrame) -> Predictor:
        """Turn the population's quantiles at some rows into marginal ones."""
        design = Design.of(self.columns(frame, population.mean())[0])
        return replace(
            population, designs=[*population.designs, design], draws=[*population.draws, self.draws]
        )


def _whitening(matrix: Array) -> Array:
    """Map columns to uncorrelated ones of mean square one, without those that others repeat."""
    sizes = np.sqrt(np.mean(matrix**2, axis=0))
    values, vectors = np.linalg.eigh((matrix / sizes).T @ (matrix / sizes) / len(matrix))
    kept = values > 1e-4 * values[-1]
    return np.asarray(vectors[:, kept] / np.sqrt(values[kept]) / sizes[:, None])


def _regression(
    matrix: Array, target: Array, weights: Array, tau: float
) -> tuple[Array, Array, Array]:
    """Minimise a smoothed check loss under the prior.

    Returns the coefficients, each row's influence on them, and how they follow the target.
    """
    from scipy.optimize import minimize

    ridge, width = np.eye(matrix.shape[1]) / _DOUBT**2, max(weights.sum(), 100) ** -0.4
    weights = weights * _bell(ndtri(tau)) / (tau * (1 - tau))

    def loss(coefficients: Array) -> tuple[float, Array]:
        residual = target - matrix @ coefficients
        slopes = tau - ndtr(-residual / width)
        total = weights @ (residual * slopes + width * _bell(residual / width))
        pulled = ridge @ coefficients
        return total + coefficients @ pulled / 2, pulled - (weights * slopes) @ matrix

    found = minimize(loss, np.zeros(len(ridge)), jac=True, method="L-BFGS-B", tol=1e-12).x
    residual, wide = target - matrix @ found, np.sqrt(width)  # a density needs a wider kernel
    curved = matrix.T * (weights * _bell(residual / wide) / wide)
    inverse = np.linalg.inv(curved @ matrix + ridge)
    scores = (weights * (tau - (residual < 0)))[:, None] * matrix
    return found, scores @ inverse, inverse @ curved


def _sampling_noise(
    influences: Array, clusters: list[Array], shape: tuple[int, ...], rng: np.random.Generator
) -> Array:
    """Draw with the covariance of the groups' summed influences, summed over the groupings."""
    covariance = np.zeros((influences.shape[1],) * 2)
    for codes in clusters:
        sums = pd.DataFrame(influences).groupby(codes).sum().to_numpy()
        covariance += np.atleast_2d(np.cov(sums.T)) * len(sums)
    sizes = np.sqrt(covariance.diagonal())
    sizes[sizes == 0] = 1.0
    values, vectors = np.linalg.eigh(covariance / sizes / sizes[:, None])
    white = rng.standard_normal((shape[0] * shape[1], len(values)))
    noise = (white - white.mean(axis=0)) * np.sqrt(np.maximum(values, 0)) @ vectors.T * sizes
    return np.asarray(noise.reshape(shape))


def _bell(z: Array) -> Array:
    return np.asarray(np.exp(-z * z / 2) / np.sqrt(2 * np.pi))
