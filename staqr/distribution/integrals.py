"""Means and scores, as integrals of the quantile function ``Q`` over the levels.

In a tail with the probability ``m``, the levels are ``m exp(-s)`` from its end, with ``s`` standard
exponential. The midpoint rule then takes cells that grow with ``s``.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import ndtr, ndtri_exp

from staqr.distribution import constants
from staqr.numerics.jit import Array

QuantileFunction = Callable[[Array], Array]
"""Takes normal scores, as (row, node) or (1, node), to the rows' quantiles there."""


def tail_means(quantile: QuantileFunction, levels: Array) -> tuple[Array, Array]:
    """Return the mean of the tail under each level below 0.5, or over each other one.

    The second array tells whether so much of it comes from the farthest nodes that it has none.
    """
    scores, weights = _nodes(levels, constants.DEPTH)
    values = quantile(scores)
    parts = abs(values - values[:, :1]) * weights
    far = parts[:, weights < np.exp(-constants.DEPTH / 2)].sum(axis=1)
    return values @ weights, far > constants.FAR_SHARE * parts.sum(axis=1)


def ranked_probability_scores(quantile: QuantileFunction, responses: Array) -> Array:
    """Return the CRPS: twice the integral of the check loss (Laio and Tamea, 2007)."""
    upper, weights = _nodes(np.array([0.5]), constants.SCORED_DEPTH)
    scores = np.hstack([-upper, upper])
    residuals = responses[:, None] - quantile(scores)
    return np.asarray((residuals * (ndtr(scores) - (residuals < 0))) @ np.tile(weights, 2))


def _nodes(levels: Array, depth: float) -> tuple[Array, Array]:
    """Return the nodes' normal scores as (level, node), and weights that add up to 1."""
    edges = np.sinh(np.linspace(0, np.arcsinh(depth), constants.NODES + 1))
    middles, sides = (edges[1:] + edges[:-1]) / 2, np.where(levels < 0.5, 1, -1)[:, None]
    weights = np.exp(-middles) * np.diff(edges)
    scores = sides * ndtri_exp(np.log(np.minimum(levels, 1 - levels))[:, None] - middles)
    return scores, weights / weights.sum()
