"""The prior of all coefficients, as a function of the logarithms of the terms' variances."""

import math
from collections.abc import Iterable, Sequence

import numpy as np

from staqr.numerics.design import Design
from staqr.numerics.jit import Array
from staqr.posterior import constants
from staqr.posterior.quantile import StandIns
from staqr.posterior.system import System
from staqr.terms.contract import State


class Prior:
    """The terms' priors ``N(mean, K^-1)``, in which all but the variances stay as in ``states``.

    The terms that have ``stand_ins`` get those fixed priors instead. ``start`` holds the states'
    log variances, and ``owners`` the position of the term that each belongs to.
    """

    def __init__(
        self, system: System, states: Sequence[State], stand_ins: StandIns | None = None
    ) -> None:
        self.system, self.terms, self._states = system, system.terms, states
        self.stand_ins = stand_ins or {}
        self._names = [
            [] if k in self.stand_ins else list(t.variances) for k, t in enumerate(self.terms)
        ]
        self.owners = np.array([k for k, names in enumerate(self._names) for _ in names], int)
        self._first = np.cumsum([0, *map(len, self._names)]).tolist()
        self._varying = [k for k, names in enumerate(self._names) if names]
        self.start = np.log([states[k][name] for k in self._varying for name in self._names[k]])
        self.mean, self._values = np.zeros(system.size), np.empty(len(system.stored))
        for k, (member, term, state) in enumerate(
            zip(system.members, self.terms, states, strict=True)
        ):
            values, mean = self.stand_ins.get(k) or (term.precision(state), term.mean(state))
            self._values[member.prior] = values
            self.mean[member.ranks] = 0.0 if mean is None else mean

    def with_states(self, states: Sequence[State]) -> "Prior":
        """Return the prior in which each stand-in gives way to its term's prior at these states."""
        stand_ins = {}
        for k, (_, old_mean) in self.stand_ins.items():
            precision, mean = self.terms[k].precision(states[k]), self.terms[k].mean(states[k])
            stand_ins[k] = precision, 0 * old_mean if mean is None else mean
        mixed = [(states if k in stand_ins else self._states)[k] for k in range(len(states))]
        return Prior(self.system, mixed, stand_ins)

    def state(self, term: int, log_variances: Array) -> State:
        """Return one term's state."""
        logs = log_variances[self._first[term] : self._first[term + 1]].tolist()
        return self._states[term] | dict(zip(self._names[term], map(math.exp, logs), strict=True))

    def states(self, log_variances: Array) -> tuple[State, ...]:
        """Return all terms' states."""
        return tuple(self.state(k, log_variances) for k in range(len(self.terms)))

    def evaluate(self, log_variances: Array) -> tuple[Array, float]:
        """Return the values of ``K``, and ``log p(log variances) + log det(K) / 2``."""
        values, log_density = self._values.copy(), float(log_variances.sum())
        for k in self._varying:
            state, term = self.state(k, log_variances), self.terms[k]
            values[self.system.members[k].prior] = term.precision(state)
            log_density += term.log_prior(state)
        return values, log_density

    def gradient(self, log_variances: Array, products: Array, among: Iterable[int]) -> Array:
        """Differentiate the expected log prior, whose slope is the log evidence's (Fisher).

        ``products`` holds ``E[d_i d_j]`` for each of the precision's values, with ``d`` the
        deviation from the prior mean. Only the log variances ``among`` are differentiated.
        """
        slopes, step = [], constants.PRIOR_STEP
        for j in among:
            term, state = self.terms[k := self.owners[j]], self.state(k, log_variances)
            name = self._names[k][j - self._first[k]]
            up, down = (state | {name: state[name] * math.exp(move)} for move in (step, -step))
            change = term.precision(up) - term.precision(down)
            gain = term.log_prior(up) - term.log_prior(down)
            gain -= change @ products[self.system.members[k].prior] / 2
            slopes.append(1 + gain / (2 * step))
        return np.array(slopes)


def absent_precision(design: Design, unit: float) -> Array:
    """Return prior precisions that hold each of a design's coefficients at its prior mean."""
    squares = np.asarray((design.distinct() ** 2).mean(axis=0)) * len(design.index) / unit**2
    return np.asarray(constants.ABSENT * np.where(squares > 0, squares, 1.0))
