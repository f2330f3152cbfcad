"""A block's prior along one chain, and the Metropolis walk of its variances."""

import math
from collections.abc import Callable

import numpy as np

from staqr.numerics.jit import Array
from staqr.sampler.block import Block, Member
from staqr.sampler.state import Chain
from staqr.terms.contract import State, Term, overrides

_TARGET_ACCEPTANCE = 0.65
_LONGEST_STEP = 3.0  # on the log scale; bounds the tuning, not the variance


def _has_mean(term: Term, chain: Chain, member: Member) -> bool:
    state = chain.hyperparameters[member.term]
    return overrides(term, "mean") and (bool(state) or term.mean(state) is not None)


def _updates_itself(term: Term) -> bool:
    return overrides(term, "update") or overrides(term, "redraw")


class BlockPrior:
    """The ``precision``'s values and the ``deviation`` of the coefficients from the prior mean."""

    def __init__(self, block: Block, chain: Chain) -> None:
        self._chain, self._index = chain, block.coefficients
        self.precision = np.empty(len(block.entries))
        self.deviation = np.empty(len(block.coefficients))
        self._members = [(member, chain.problem.terms[member.term]) for member in block.members]
        self._means = [(m, term) for m, term in self._members if _has_mean(term, chain, m)]
        self._variances = [
            (member, term, name, f"{block.key}:{term.name}.{name}")
            for member, term in self._members
            for name in term.variances
        ]
        self.has_variances = bool(self._variances)
        states = chain.hyperparameters
        self.varies = any(states[m.term] or term.scaled for m, term in self._members)
        # A term that only walks, and only here, keeps its precision between walks.
        elsewhere = {
            m.term for b in chain.problem.blocks if b.walks and b is not block for m in b.members
        }
        self._varying = [
            (m, term)
            for m, term in self._members
            if term.scaled or (states[m.term] and (m.term in elsewhere or _updates_itself(term)))
        ]
        for member, term in self._members:
            self._set(member, term, states[member.term])

    @property
    def names(self) -> str:
        """The block's terms, for messages."""
        return " + ".join(term.name for _, term in self._members)

    @property
    def has_mean(self) -> bool:
        """Whether the prior mean can be other than zero."""
        return bool(self._means)

    def refresh_precision(self) -> None:
        """Read the chain's current hyperparameters."""
        for member, term in self._varying:
            self._set(member, term, self._chain.hyperparameters[member.term])

    def refresh(self) -> None:
        """Read the chain's current hyperparameters and coefficients."""
        states = self._chain.hyperparameters
        self.refresh_precision()
        self._chain.coefficients.take(self._index, out=self.deviation, mode="clip")
        for member, term in self._means:
            if (mean := term.mean(states[member.term])) is not None:
                self.deviation[member.ranks] -= mean

    def _set(self, member: Member, term: Term, state: State) -> None:
        values: Array = term.precision(state)
        self.precision[member.prior] = values / self._chain.scale if term.scaled else values

    def walk(self, gain: Callable[[], float], accept: Callable[[], None]) -> None:
        """Move each log variance by a guided walk (Gustafson, 1998).

        The walk keeps its direction until a proposal is refused, so it crosses the posterior
        faster than a random walk. ``gain`` gives the change in log evidence under the trial
        ``precision``, and ``accept`` makes that trial the current one.
        """
        chain, random = self._chain, self._chain.rng.random
        for member, term, name, key in self._variances:
            state = chain.hyperparameters[member.term]
            step = chain.tuning.get(key) or 3 / math.sqrt(10 + len(member.ranks))
            jump = step * (0.5 + random())
            trial = {**state, name: state[name] * math.exp(jump)}
            self._set(member, term, trial)
            change = term.log_prior(trial) - term.log_prior(state) + jump
            chance = math.exp(min(gain() + change, 0.0))
            if random() < chance:
                chain.hyperparameters[member.term] = trial
                accept()
            else:
                self._set(member, term, state)
                step = -step
            if chain.adapting:
                step *= math.exp((chance - _TARGET_ACCEPTANCE) / math.sqrt(1 + chain.sweeps))
                step = math.copysign(min(abs(step), _LONGEST_STEP), step)
            chain.tuning[key] = step
