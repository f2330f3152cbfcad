"""The working likelihood at one quantile, and what is known of its posterior before any draw."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from staqr.numerics.jit import Array
from staqr.terms.contract import State


@dataclass(frozen=True, eq=False)
class Surrogate:
    """The normal posterior that expectation propagation found.

    Attributes
    ----------
    mean, states
        The coefficients, term after term, and the terms' hyperparameters at their mode.
    weights, slopes
        Each row's site: its precision, and the slope of its logarithm at that mean.
    left_out, variance
        Each row's residual in the fit without it, and the variance of that fit there.
    ridges
        The posterior of the log variances, as ``propagation.ridges`` tabulates it.
    converged
        Whether the sites came to rest and the ridges to an end, and chains can rely on them.
    stand_ins
        By a term's position, the precision's values and the mean of a normal prior that takes the
        place of one whose hyperparameters only a chain can move.
    visited
        Some states of the chain from which those were taken.
    """

    mean: Array
    states: tuple[State, ...]
    weights: Array
    slopes: Array
    left_out: Array
    variance: Array
    ridges: tuple[Array, ...]
    converged: bool
    stand_ins: dict[int, tuple[Array, Array]] = field(default_factory=dict)
    visited: tuple[tuple[State, ...], ...] = ()


@dataclass(frozen=True, eq=False)
class Sandwich:
    """What takes calibrated draws to the covariance ``B^-1 M B^-1``.

    ``B`` and ``M`` are the prior's precision plus the cross-products under the row weights
    ``bread`` and ``meat``. The products of its ``scores`` with other levels' tie it to them, and a
    ``shift`` moves all draws. The first draws set the rest, so that later ones are treated alike:
    their ``centre``, the ``spreads`` of their whitened coordinates, and the coefficients that are
    ``held`` because some draws leave them out.
    """

    bread: Array
    meat: Array
    scores: Array
    centre: Array | None = None
    spreads: Array | None = None
    held: Array | None = None
    shift: Array | None = None


@dataclass(frozen=True, eq=False)
class Sums:
    """What stands for the rows' weights where the rows lie elsewhere, in the model's order.

    The sites have the cross-products ``gram``, and the ``score`` at the ``centre``. The others are
    the sandwich's. Each matrix is sparse, and has one of every symmetric pair of entries.
    """

    centre: Array
    score: Array
    gram: Any
    bread: Any = None
    meat: Any = None


@dataclass(frozen=True, eq=False)
class Level:
    """Row ``i`` has the scale ``scale / rates[i]``.

    If ``scale`` is None it is estimated, under an inverse gamma prior with the shape and scale
    ``scale_prior``. A calibrated level has a ``working_tau`` nearer the median: one for each row,
    or one for all. A level with ``sums`` has no rows.
    """

    tau: float
    rates: Array
    scale: float | None
    scale_prior: tuple[float, float] | None = None
    working_tau: float | Array | None = None
    surrogate: Surrogate | None = None
    sandwich: Sandwich | None = None
    sums: Sums | None = None

    @cached_property
    def asymmetries(self) -> Array:
        """The level of each row's check loss."""
        own = self.tau if self.working_tau is None else self.working_tau
        return own if isinstance(own, np.ndarray) else np.full(len(self.rates), own)
