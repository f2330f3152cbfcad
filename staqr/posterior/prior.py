"""The prior of all coefficients, as a function of the logarithms of the terms' variances."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from staqr.numerics.jit import Array
from staqr.posterior import constants
from staqr.posterior.quantile import StandIns
from staqr.posterior.system import System
from staqr.terms.contract import State, Term


@dataclass(frozen=True, eq=False)
class Part:
    """Coefficients with a prior and variances of their own: a term, or one category of ``by=``.

    ``variances`` locates its log variances among all, ``values`` its values of the precision, and
    ``ranks`` its coefficients. ``owner`` is the position of the model's term.
    """

    term: Term
    state: State
    owner: int
    variances: slice
    values: slice
    ranks: Array

    @property
    def small(self) -> bool:
        """Whether dense algebra on its coefficients is quicker than factorising the model."""
        return len(self.ranks) <= constants.MOST_SEPARATE

    @property
    def positions(self) -> Array:
        """The places of its log variances among all."""
        return np.arange(self.variances.start, self.variances.stop)

    def evaluate(self, log_variances: Array) -> tuple[Array, float]:
        """Return the values of ``K``, and ``log p(log variances) + log det(K) / 2``."""
        state = self._state(logs := log_variances.tolist())
        return self.term.precision(state), self.term.log_prior(state) + sum(logs)

    def gradient(self, log_variances: Array, products: Array) -> Array:
        """Differentiate the expected log prior, whose slope is the log evidence's (Fisher).

        ``products`` holds ``E[d_i d_j]`` for each of the precision's values, with ``d`` the
        deviation from the prior mean.
        """
        of_precision, of_log_prior = self.term.derivatives(self._state(log_variances.tolist()))
        return np.asarray(1 + of_log_prior - of_precision @ products / 2)

    def precision_slopes(self, log_variances: Array) -> Array:
        """Differentiate the values of ``K`` in each log variance."""
        return self.term.derivatives(self._state(log_variances.tolist()))[0]

    def _state(self, logs: list[float]) -> State:
        return self.state | dict(zip(self._names, map(math.exp, logs), strict=True))

    @cached_property
    def _names(self) -> Sequence[str]:
        return self.term.variances


class Prior:
    """The terms' priors ``N(mean, K^-1)``, in which all but the variances stay as in ``states``.

    The terms that have ``stand_ins`` get those fixed priors instead. ``start`` holds the states'
    log variances, which ``of_term`` and the ``parts`` locate.
    """

    def __init__(
        self, system: System, states: Sequence[State], stand_ins: StandIns | None = None
    ) -> None:
        self.system, self.terms, self._states = system, system.terms, states
        self.stand_ins = stand_ins or {}
        self._names = [
            [] if k in self.stand_ins else list(t.variances) for k, t in enumerate(self.terms)
        ]
        ends = np.cumsum([0, *map(len, self._names)]).tolist()
        self.of_term = list(map(slice, ends, ends[1:]))
        self.start = np.log([states[k][n] for k, names in enumerate(self._names) for n in names])
        self.parts = [
            part for k, names in enumerate(self._names) if names for part in self._split(k)
        ]
        self.mean, self._values = np.zeros(system.size), np.empty(len(system.stored))
        for k, (member, term) in enumerate(zip(system.members, self.terms, strict=True)):
            state = states[k]
            values, mean = self.stand_ins.get(k) or (term.precision(state), term.mean(state))
            self._values[member.prior] = values
            self.mean[member.ranks] = 0.0 if mean is None else mean

    @cached_property
    def separate(self) -> list[Part]:
        """The parts whose variances are explored by themselves, with all others at their mode.

        Exploring variances jointly takes a factorisation of the whole model at every point, which
        only a few can have. So a curve's local variances go separately, and those of a small
        interaction. Then other small parts do, those with the most variances first.
        """
        separate = [p for p in self.parts if p.term._shaping or (p.term._orthogonal and p.small)]
        others = [part for part in self.parts if part not in separate]
        n_joint = sum(len(part.positions) for part in others)
        for part in sorted(others, key=lambda part: -len(part.positions)):
            if n_joint > constants.MOST_JOINT and part.small:
                separate.append(part)
                n_joint -= len(part.positions)
        return separate

    @cached_property
    def joint(self) -> Array:
        """The positions of the other parts' log variances."""
        chosen = np.ones(len(self.start), dtype=bool)
        for part in self.separate:
            chosen[part.variances] = False
        return np.flatnonzero(chosen)

    def at(self, log_variances: Array) -> "Prior":
        """Return the same prior with another ``start``."""
        return Prior(self.system, self.states(log_variances), self.stand_ins)

    def sizing(self, term: int) -> Array:
        """Mark those of a term's variances that grow with its size, unlike those that shape it."""
        return ~np.isin(self._names[term], self.terms[term]._shaping)

    def state(self, term: int, log_variances: Array) -> State:
        """Return one term's state."""
        logs = log_variances[self.of_term[term]].tolist()
        return self._states[term] | dict(zip(self._names[term], map(math.exp, logs), strict=True))

    def states(self, log_variances: Array) -> tuple[State, ...]:
        """Return all terms' states."""
        return tuple(self.state(k, log_variances) for k in range(len(self.terms)))

    def evaluate(self, log_variances: Array) -> tuple[Array, float]:
        """Return the values of ``K``, and ``log p(log variances) + log det(K) / 2``."""
        values, log_density = self._values.copy(), 0.0
        for part in self.parts:
            values[part.values], of_part = part.evaluate(log_variances[part.variances])
            log_density += of_part
        return values, log_density

    def _split(self, k: int) -> Iterator[Part]:
        member, pieces = self.system.members[k], self.terms[k]._independent_parts(self._states[k])

        def share(whole: slice, j: int) -> slice:
            length = (whole.stop - whole.start) // len(pieces)
            return slice(whole.start + j * length, whole.start + (j + 1) * length)

        for j, (term, state) in enumerate(pieces):
            ranks = member.ranks[share(slice(0, len(member.ranks)), j)]
            yield Part(term, state, k, share(self.of_term[k], j), share(member.prior, j), ranks)


def absent_precision(system: System, gram: Array) -> Array:
    """Return prior precisions that hold each coefficient at its prior mean, against a gram."""
    squares = gram[system.block.layout.locate(*[np.arange(system.size)] * 2)]
    return np.asarray(constants.ABSENT * np.where(squares > 0, squares, 1.0))
