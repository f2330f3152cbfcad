"""Independent draws from the posterior that the sites give, with the variances' uncertainty."""

from dataclasses import dataclass

import numpy as np

from staqr.numerics.jit import Array
from staqr.numerics.variates import Random, fill_normal
from staqr.posterior.gaussian import GaussianPosterior
from staqr.posterior.prior import Prior
from staqr.posterior.quantile import Approximation
from staqr.propagation.profiles import offsets
from staqr.terms.contract import State


@dataclass(frozen=True, eq=False)
class Sample:
    """Working ``coefficients`` as (draw, coefficient), and the states by term and draw."""

    coefficients: Array
    states: list[list[State]]


def draw(
    mode: GaussianPosterior, approximation: Approximation, count: int, cells: int, rng: Random
) -> Sample:
    """Draw the variances, and then the coefficients from their normal conditional.

    A factorisation for every draw would be slow. So the variances come from a few ``cells`` of a
    Latin hypercube, and the coefficients of all draws in a cell are drawn at its centre. The noise
    is centred, which leaves the mean with next to no Monte Carlo error.
    """
    system, size = mode.system, len(mode.log_variances)
    profiles, visited = approximation.profiles, approximation.visited
    cells = min(count, cells) if size or visited else 1
    strata = rng.permuted(np.tile(np.arange(cells), (size, 1)), axis=1).T
    members = rng.permutation(count) % cells
    centres = mode.log_variances + offsets(profiles, (strata + 0.5) / cells)
    uniforms = (strata[members] + rng.random((count, size))) / cells

    coefficients = np.empty((count, system.size))
    fill_normal(rng.stream, coefficients.ravel())
    if count > 1:
        coefficients -= coefficients.mean(axis=0)
        coefficients *= np.sqrt(count / (count - 1))
    priors = []
    for cell, centre in enumerate(centres):
        # A term that updates itself takes the states that its chain had.
        prior = mode.prior.with_states(visited[cell % len(visited)]) if visited else mode.prior
        posterior, chosen = GaussianPosterior(mode.sums, prior, centre), members == cell
        noise = posterior.normal.colour(np.ascontiguousarray(coefficients[chosen].T))
        coefficients[chosen] = system.in_model_order(noise + posterior.mean[:, None]).T
        priors.append(prior)
    log_variances = mode.log_variances + offsets(profiles, uniforms)
    return Sample(coefficients, _states([priors[cell] for cell in members], log_variances))


def _states(priors: list[Prior], log_variances: Array) -> list[list[State]]:
    return [
        [prior.state(k, logs) for prior, logs in zip(priors, log_variances, strict=True)]
        if priors[0].state(k, log_variances[0])
        else [{}] * len(priors)
        for k in range(len(priors[0].terms))
    ]
