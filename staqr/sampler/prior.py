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
        self._varying = [(m, t) for m, t in self._members if states[m.term] or t.scaled]
        self.varies = bool(self._varying)
        for member, term in self._members:
            self._set(member, term, states[member.term])

    @property
    def names(self) -> str:
        """The block's terms, for messages."""
        return " + ".join(term.name for _, term in self._members)

    def refresh(self) -> None:
        """Read the chain's current hyperparameters and coefficients."""
        states = self._chain.hyperparameters
        for member, term in self._varying:
            self._set(member, term, states[member.term])
        self._chain.coefficients.take(self._index, out=self.deviation, mode="clip")
        for member, term in self._means:
            if (mean := term.mean(states[member.term])) is not None:
                self.deviation[member.ranks] -= mean

    def _set(self, member: Member, term: Term, state: State) -> None:
        values: Array = term.precision(state)
        self.precision[member.prior] = values / self._chain.scale if term.scaled else values

    def walk(self, gain: Callable[[], float], accept: Callable[[], None], repeats: int) -> None:
        """Move each log variance by a guided walk (Gustafson, 1998).

        The walk keeps its direction until a proposal is refused, so it crosses the posterior
        faster than a random walk. ``gain`` gives the change in log evidence under the trial
        ``precision``, and ``accept`` makes that trial the current one.
        """
        chain, random = self._chain, self._chain.rng.random
        for member, term, name, key in self._variances:
            state = chain.hyperparameters[member.term]
            step = chain.tuning.get(key) or 3 / math.sqrt(10 + len(member.ranks))
            log_prior, accepted = term.log_prior(state), True
            for _ in range(repeats):
                jump = step * (0.5 + random())
                trial = {**state, name: state[name] * math.exp(jump)}
                self._set(member, term, trial)
                trial_log_prior = term.log_prior(trial)
                chance = math.exp(min(gain() + trial_log_prior - log_prior + jump, 0.0))
                if accepted := random() < chance:
                    state, log_prior = trial, trial_log_prior
                    accept()
                else:
                    step = -step
                if chain.adapting:
                    step *= math.exp((chance - _TARGET_ACCEPTANCE) / math.sqrt(1 + chain.sweeps))
                    step = math.copysign(min(abs(step), _LONGEST_STEP), step)
            if not accepted:
                self._set(member, term, state)
            chain.hyperparameters[member.term], chain.tuning[key] = state, step
