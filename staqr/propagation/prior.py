"""The prior of all coefficients, as a function of the logarithms of the terms' variances."""

import math
from collections.abc import Iterable, Sequence

import numpy as np

from staqr.numerics.jit import Array
from staqr.propagation.system import System
from staqr.terms.contract import State

StandIns = dict[int, tuple[Array, Array]]

_NUDGE = 1e-2  # of a log variance in a central difference, whose error is then about 1e-5


class Prior:
    """The terms' priors around some ``states``. A *point* holds the logarithm of each variance.

    The terms that have ``stand_ins`` (see ``Surrogate``) get those fixed priors instead.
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
        for k, (member, term) in enumerate(zip(system.members, self.terms, strict=True)):
            values, mean = self.stand_ins.get(k) or (
                term.precision(states[k]),
                term.mean(states[k]),
            )
            self._values[member.prior] = values
            self.mean[member.ranks] = 0.0 if mean is None else mean

    def with_states(self, states: Sequence[State]) -> "Prior":
        """Return the prior in which the stand-ins give way to their terms' own, at these states."""
        stand_ins = {}
        for k, (_, mean) in self.stand_ins.items():
            own = self.terms[k].mean(states[k])
            stand_ins[k] = self.terms[k].precision(states[k]), 0 * mean if own is None else own
        mixed = [(states if k in stand_ins else self._states)[k] for k in range(len(states))]
        return Prior(self.system, mixed, stand_ins)

    def state(self, term: int, point: Array) -> State:
        """Return one term's state at a point."""
        own = map(math.exp, point[self._first[term] : self._first[term + 1]].tolist())
        return self._states[term] | dict(zip(self._names[term], own, strict=True))

    def states(self, point: Array) -> tuple[State, ...]:
        """Return all terms' states at a point."""
        return tuple(self.state(k, point) for k in range(len(self.terms)))

    def evaluate(self, point: Array) -> tuple[Array, float]:
        """Return the precision's values, and the point's log density with their determinant."""
        values, log_density = self._values.copy(), float(point.sum())
        for k in self._varying:
            state, term = self.state(k, point), self.terms[k]
            values[self.system.members[k].prior] = term.precision(state)
            log_density += term.log_prior(state)
        return values, log_density

    def gradient(self, point: Array, products: Array, among: Iterable[int]) -> Array:
        """Differentiate the expected log prior, which at that point is the log evidence's slope.

        ``products`` holds ``E[d_i d_j]`` for each of the precision's values, with ``d`` the
        deviation from the prior mean. Only the coordinates ``among`` are differentiated.
        """
        slopes = []
        for j in among:
            k = self.owners[j]
            term, name, state = (
                self.terms[k],
                self._names[k][j - self._first[k]],
                self.state(k, point),
            )
            up, down = (state | {name: state[name] * math.exp(step)} for step in (_NUDGE, -_NUDGE))
            change = term.precision(up) - term.precision(down)
            gain = term.log_prior(up) - term.log_prior(down)
            gain -= change @ products[self.system.members[k].prior] / 2
            slopes.append(1 + gain / (2 * _NUDGE))
        return np.array(slopes)
