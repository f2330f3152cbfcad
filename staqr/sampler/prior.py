"""A block's prior along one chain, and the Metropolis walk of its variances."""

import math
from collections.abc import Callable

import numpy as np

from staqr.numerics import gaussian
from staqr.posterior.block import Block, Member
from staqr.sampler.guide import Guide
from staqr.sampler.state import Chain
from staqr.terms.contract import State, Term, overrides


def _has_mean(term: Term, chain: Chain, member: Member) -> bool:
    state = chain.hyperparameters[member.term]
    return overrides(term, "mean") and (bool(state) or term.mean(state) is not None)


def _keeps_state(term: Term) -> bool:
    """Tell whether a term's precision stays the same for as long as its state is the same dict."""
    return not (term.scaled or overrides(term, "update") or overrides(term, "redraw"))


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
        self.has_variances, self.has_mean = bool(self._variances), bool(self._means)
        self.names = " + ".join(term.name for _, term in self._members)
        states = chain.hyperparameters
        self._varying = [(m, term) for m, term in self._members if term.scaled or states[m.term]]
        self.varies = bool(self._varying)
        self._leaping = [
            (m, term, list(term.variances)) for m, term in self._members if term.variances
        ]
        self._scratch = np.empty((2, len(self._variances)))
        self._steady = {m.term for m, term in self._members if _keeps_state(term)}
        self._set_at: dict[int, State] = {}
        for member, term in self._members:
            self._set(member, term, states[member.term])

    def refresh_precision(self) -> None:
        """Read the chain's current hyperparameters."""
        states = self._chain.hyperparameters
        for member, term in self._varying:
            state = states[member.term]
            if member.term not in self._steady or self._set_at[member.term] is not state:
                self._set(member, term, state)

    def refresh(self) -> None:
        """Read the chain's current hyperparameters and coefficients."""
        states = self._chain.hyperparameters
        self.refresh_precision()
        self._chain.coefficients.take(self._index, out=self.deviation, mode="clip")
        for member, term in self._means:
            if (mean := term.mean(states[member.term])) is not None:
                self.deviation[member.ranks] -= mean

    def _set(self, member: Member, term: Term, state: State) -> None:
        values = term.precision(state)
        self.precision[member.prior] = values / self._chain.scale if term.scaled else values
        self._set_at[member.term] = state

    def _try(
        self, member: Member, term: Term, trial: State, gain: Callable[[], float], proposal: float
    ) -> tuple[bool, float]:
        """Make a Metropolis step to a state; return whether it was taken, and with what chance."""
        chain, k = self._chain, member.term
        state, (known, log_prior) = chain.hyperparameters[k], chain.log_priors.get(k, (None, 0.0))
        if known is not state or k not in self._steady:
            chain.log_priors[k] = state, (log_prior := term.log_prior(state))
        before = self.precision[member.prior].copy()
        self._set(member, term, trial)
        trial_prior = term.log_prior(trial)
        chance = math.exp(min(gain() + trial_prior - log_prior + proposal, 0.0))
        if taken := chain.rng.random() < chance:
            chain.hyperparameters[k], chain.log_priors[k] = trial, (trial, trial_prior)
        else:
            self.precision[member.prior], self._set_at[k] = before, state
        return taken, chance

    def leap(
        self, guide: Guide, gain: Callable[[], float], accept: Callable[[], None], most: float = 1.0
    ) -> None:
        """Move all log variances of each term at once, by a preconditioned Crank-Nicolson step.

        Whitened by the guide's normal, ``x`` goes to ``sqrt(1 - s^2) x + s z``. Warm-up tunes the
        share ``s``, and ``most`` limits it. The terms come forwards or backwards at random, which
        makes the whole reversible. ``gain`` and ``accept`` are as for ``walk``.
        """
        chain, order = self._chain, self._leaping
        if len(order) > 1 and chain.rng.random() < 0.5:
            order = order[::-1]
        for member, term, names in order:
            state, key = chain.hyperparameters[member.term], f"{term.name}:leap"
            share, trial = min(tuned := chain.tuning.get(key, 1.0), most), state.copy()
            point = np.array([math.log(state[name]) for name in names])
            normal, df = guide.proposals[member.term], chain.constants.leap_df * bool(term._shaping)
            proposal = gaussian.leap(chain.rng.stream, normal, df, share, point, self._scratch)
            if max(map(abs, jumps := point.tolist())) > chain.constants.longest_leap:
                continue
            for name, jump in zip(names, jumps, strict=True):
                trial[name] *= math.exp(jump)
            taken, chance = self._try(member, term, trial, gain, proposal)
            if taken:
                accept()
            if chain.adapting:
                surplus = chance - chain.constants.leap_acceptance
                tuned *= math.exp(surplus / math.sqrt(4 + chain.sweeps))
                chain.tuning[key] = min(tuned, 1.0)

    def walk(self, gain: Callable[[], float], accept: Callable[[], None]) -> None:
        """Move each log variance by a guided walk (Gustafson, 1998).

        The walk keeps its direction until a proposal is refused, so it crosses the posterior
        faster than a random walk. ``gain`` gives the change in log evidence under the trial
        ``precision``, and ``accept`` makes that trial the current one.
        """
        chain, random, constants = self._chain, self._chain.rng.random, self._chain.constants
        for member, term, name, key in self._variances:
            state = chain.hyperparameters[member.term]
            step = chain.tuning.get(key) or 3 / math.sqrt(10 + len(member.ranks))
            jump = step * (0.5 + random())
            trial = {**state, name: state[name] * math.exp(jump)}
            taken, chance = self._try(member, term, trial, gain, jump)
            if taken:
                accept()
            else:
                step = -step
            if chain.adapting:
                step *= math.exp((chance - constants.walk_acceptance) / math.sqrt(1 + chain.sweeps))
                step = math.copysign(min(abs(step), constants.longest_walk_step), step)
            chain.tuning[key] = step
