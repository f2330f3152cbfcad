"""Advancing one chain by a stretch of sweeps: the unit of work that travels to a worker."""

import time
from collections.abc import Sequence
from dataclasses import dataclass

from staqr.posterior.draws import Draws, Recorder
from staqr.posterior.quantile import ChainState
from staqr.sampler.problem import Problem
from staqr.sampler.state import Chain
from staqr.sampler.sweep import Sweep


@dataclass(frozen=True)
class Stretch:
    """A chain's new state, the draws kept on the way there, and the time taken."""

    state: ChainState
    draws: Draws
    seconds: float


def advance(
    problems: Sequence[Problem],
    quantile: int,
    state: ChainState,
    until: int,
    warmup: int,
    thin: int,
) -> Stretch:
    """Run a chain until it has made ``until`` sweeps in all."""
    started, problem = time.perf_counter(), problems[quantile]
    chain = Chain(problem, state, warmup)
    sweep = Sweep(chain)
    recorder = Recorder(problem, kept(until, warmup, thin) - kept(chain.sweeps, warmup, thin))
    while chain.sweeps < until:
        sweep()
        if chain.sweeps > warmup and (chain.sweeps - warmup) % thin == 0:
            recorder.add(chain.coefficients, chain.hyperparameters, chain.scale)
    return Stretch(
        chain.state(), recorder.draws(problem.raw, problem.whole), time.perf_counter() - started
    )


def kept(sweeps: int, warmup: int, thin: int) -> int:
    """Count the draws that a chain has kept after so many sweeps."""
    return max(sweeps - warmup, 0) // thin
