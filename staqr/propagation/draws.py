"""Independent draws from the posterior that the sites give, with the variances' uncertainty."""

from dataclasses import dataclass

import numpy as np

from staqr.numerics.jit import Array
from staqr.numerics.variates import Random, fill_normal
from staqr.posterior.level import Surrogate
from staqr.propagation.evidence import Given
from staqr.propagation.prior import Prior
from staqr.propagation.ridges import offsets
from staqr.terms.contract import State

CELLS = 32
"""Settings of the variances at which the posterior is factorised."""


@dataclass(frozen=True, eq=False)
class Sample:
    """Working ``coefficients`` as (draw, coefficient), and the states by term and draw."""

    coefficients: Array
    states: list[list[State]]


def draw(given: Given, surrogate: Surrogate, count: int, rng: Random) -> Sample:
    """Draw the variances, and then the coefficients from their normal conditional.

    A factorisation for every draw would be slow. So the variances come from a few cells of a Latin
    hypercube, and the coefficients of all draws in a cell are drawn at its centre. The noise is
    centred, which leaves the mean with next to no Monte Carlo error.
    """
    system, size = given.prior.system, len(given.point)
    cells = min(count, CELLS) if size or surrogate.visited else 1
    strata = rng.permuted(np.tile(np.arange(cells), (size, 1)), axis=1).T
    members = rng.permutation(count) % cells
    centres = given.point + offsets(surrogate.ridges, (strata + 0.5) / cells)
    points = given.point + offsets(
        surrogate.ridges, (strata[members] + rng.random((count, size))) / cells
    )

    coefficients = np.empty((count, system.size))
    fill_normal(rng.stream, coefficients.ravel())
    if count > 1:
        coefficients -= coefficients.mean(axis=0)
        coefficients *= np.sqrt(count / (count - 1))
    priors = []
    for cell, centre in enumerate(centres):
        prior, chosen = given.prior, members == cell
        if surrogate.visited:  # a term that updates itself takes the states that its chain had
            prior = prior.with_states(surrogate.visited[cell % len(surrogate.visited)])
        own = Given(given.sites, prior, centre)
        noise = own.normal.colour(np.ascontiguousarray(coefficients[chosen].T))
        coefficients[chosen] = system.in_model_order(noise + own.mean[:, None]).T
        priors.append(prior)
    return Sample(coefficients, _states(priors, members, points))


def _states(priors: list[Prior], members: Array, points: Array) -> list[list[State]]:
    by_draw = [priors[cell] for cell in members]
    return [
        [prior.state(k, point) for prior, point in zip(by_draw, points, strict=True)]
        if priors[0].state(k, points[0])
        else [{}] * len(points)
        for k in range(len(priors[0].terms))
    ]
