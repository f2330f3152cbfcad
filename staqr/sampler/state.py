"""A chain at rest, and a chain at work."""

import copy

import numpy as np

from staqr.numerics.variates import Random
from staqr.posterior.draws import split
from staqr.posterior.quantile import ChainState
from staqr.sampler.problem import Problem
from staqr.terms.contract import State


def first_state(problem: Problem, seed: int, chain: int) -> ChainState:
    """Start a chain. Its randomness depends on the seed, the quantile and its number alone."""
    likelihood = problem.likelihood
    rng = Random.seeded(seed, round(likelihood.tau * 1e9), chain)
    hyperparameters = tuple(term.start(rng) for term in problem.terms)
    for term, state in zip(problem.terms, hyperparameters, strict=True):
        if term.offers().knots:  # from below, a chain can stay at a mode where all is noise
            sizing = [name for name in term.variances if name not in term._shaping]
            state |= {name: problem.constants.rough_start * state[name] for name in sizing}
    coefficients = np.zeros(sum(problem.sizes))
    return ChainState(0, coefficients, hyperparameters, likelihood.scale, {}, rng.words())


class Chain:
    """The values that moves read and change.

    ``residual`` is the response less the predictor. Given the latent weights ``w`` it is normal,
    with the mean ``row_shift = (1 - 2 tau) w`` and the ``row_precision = 1 / (2 sigma w)``. A
    response that is only bounded is imputed, ``excess`` beyond its bound.
    """

    def __init__(self, problem: Problem, state: ChainState, warmup: int) -> None:
        self.problem, self.constants, self.warmup = problem, problem.constants, warmup
        self.likelihood = problem.likelihood
        self.candidates, self.guide, self.loss = problem.candidates, problem.guide, 0.0
        tau = self.likelihood.tau
        centrality = 4 * tau * (1 - tau) if self.likelihood.scale_prior else 1
        period = round(centrality**self.constants.walk_period_power)
        self._tail_period = min(period, self.constants.longest_walk_period)
        self.sweeps, self.placed = state.sweeps, state.placed
        self.coefficients = state.coefficients.copy()
        self.parts = split(problem, self.coefficients)
        self.hyperparameters = copy.deepcopy(list(state.hyperparameters))
        self.log_priors: dict[int, tuple[State | None, float]] = {}  # by term, with their state
        self.scale = state.scale
        self.tuning = dict(state.tuning)
        self.rng = Random(state.random)
        n_rows = len(self.likelihood.rates)
        self.residual, self.row_precision, self.row_shift = np.empty((3, n_rows))
        self.excess = np.zeros(n_rows) if self.likelihood.observed.any_bound else None

    @property
    def adapting(self) -> bool:
        """Whether the chain is still warming up, so that moves may tune themselves."""
        return self.sweeps < self.warmup

    @property
    def walk_period(self) -> int:
        """Sweeps from one walk of the variances to the next, under Gibbs.

        An estimated scale is small in a tail, and the latent weights then change so slowly that a
        walk in every sweep would be wasted.
        """
        return 1 if self.adapting else self._tail_period

    def recompute_residual(self) -> None:
        """Compute the residual afresh, which clears the rounding of many small updates."""
        self.residual[:] = self.likelihood.observed.values
        if self.excess is not None:
            self.excess[:] = 0.0
        for design, part in zip(self.problem.designs, self.parts, strict=True):
            design.subtract(part, self.residual)

    def state(self) -> ChainState:
        """Return the chain at rest."""
        states, words = tuple(self.hyperparameters), self.rng.words()
        return ChainState(self.sweeps, self.coefficients, states, self.scale, self.tuning, words)
