"""Truncated stick-breaking (Ishwaran and James, 2001): labels, concentration and weights."""

import math

import numpy as np

from staqr.numerics import mixture
from staqr.numerics.jit import Array
from staqr.numerics.variates import Random


def split_or_merge(
    labels: Array, components: int, evidence: Array, base: Array, concentration: float, rng: Random
) -> None:
    """Try to split a cluster or to merge two, in place."""
    counts, shuffled = np.bincount(labels, minlength=components), rng.permutation(len(labels))
    ordered = labels[shuffled]
    members = shuffled[(ordered == ordered[0]) | (ordered == ordered[1])]
    mixture.split_or_merge(rng.stream, evidence, base, concentration, members, counts, labels)


def reorder(labels: Array, components: int, concentration: float, rng: Random) -> Array:
    """Try exchanges of neighbouring labels; return the former label of each component."""
    counts, former = np.bincount(labels, minlength=components), np.arange(components)
    mixture.swap_labels(rng.stream, concentration, counts, former)
    return former


def move_concentration(
    value: float, counts: Array, prior: tuple[float, float], rng: Random
) -> float:
    """Make Metropolis steps on the logarithm, with the sticks integrated out.

    Given all the sticks, most of them unused, the concentration could hardly move.
    """

    def log_density(value: float) -> float:
        shape, rate = prior
        return mixture.log_prior_of_counts(counts, value) + shape * math.log(value) - rate * value

    current = log_density(value)
    for width in (0.3, 1.0, 2.0):
        trial = value * math.exp(width * rng.standard_normal())
        if (density := log_density(trial)) - current > -rng.standard_exponential():
            value, current = trial, density
    return value


def draw_weights(counts: Array, concentration: float, rng: Random) -> Array:
    """Break off ``Beta(1 + n_k, concentration + later counts)`` of what remains, in turn.

    On the log scale, because under a small concentration the remainder underflows.
    """
    shapes = concentration + (counts.sum() - counts.cumsum())[:-1]
    taken = np.log(rng.standard_gamma(1.0 + counts[:-1]))
    left = np.log(rng.standard_gamma(shapes + 1)) - rng.standard_exponential(len(shapes)) / shapes
    whole = np.logaddexp(taken, left)
    return np.asarray(np.exp(np.append(taken - whole, 0) + np.append(0, np.cumsum(left - whole))))
