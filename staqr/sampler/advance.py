"""Advancing one chain by a stretch of sweeps: the unit of work that travels to a worker."""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from staqr.errors import StaqrError
from staqr.numerics.jit import Array
from staqr.sampler.problem import Problem
from staqr.sampler.state import Chain, ChainState
from staqr.sampler.sweep import Sweep
from staqr.terms.contract import State

Draws = dict[str, Array]


@dataclass(frozen=True)
class Stretch:
    """A chain's new state, the draws kept on the way there, and the time taken."""

    state: ChainState
    draws: Draws
    seconds: float


def advance(
    problem: Problem, level: int, state: ChainState, until: int, warmup: int, thin: int
) -> Stretch:
    """Run a chain until it has made ``until`` sweeps in all."""
    started = time.perf_counter()
    chain = Chain(problem, level, state, warmup)
    sweep = Sweep(chain)
    recorder = Recorder(problem, kept(until, warmup, thin) - kept(chain.sweeps, warmup, thin))
    while chain.sweeps < until:
        sweep()
        if chain.sweeps > warmup and (chain.sweeps - warmup) % thin == 0:
            recorder.add(chain.coefficients, chain.hyperparameters, chain.scale)
    return Stretch(chain.state(), recorder.draws(), time.perf_counter() - started)


def kept(sweeps: int, warmup: int, thin: int) -> int:
    """Count the draws that a chain has kept after so many sweeps."""
    return max(sweeps - warmup, 0) // thin


class Recorder:
    """Collects draws and converts them to what a fit reports."""

    def __init__(self, problem: Problem, count: int) -> None:
        self._problem = problem
        self._coefficients = np.empty((count, sum(design.size for design in problem.designs)))
        self._scales: list[float] = []
        self._records: list[dict[str, list[Any]]] = [{} for _ in problem.terms]

    def add(self, coefficients: Array, states: Sequence[State], scale: float) -> None:
        """Keep one draw."""
        self._coefficients[len(self._scales)] = coefficients
        self._scales.append(scale)
        for k, state in enumerate(states):
            if state:
                for name, value in self._problem.terms[k].record(state).items():
                    kept_value = value.copy() if isinstance(value, np.ndarray) else value
                    self._records[k].setdefault(name, []).append(kept_value)

    def draws(self) -> Draws:
        """Return the draws by name, each with the draw as its first axis."""
        terms, draws, transfers = self._problem.terms, {}, []
        if not self._scales:
            return {}
        for term, working, records in zip(
            terms, self._problem.split(self._coefficients), self._records, strict=True
        ):
            arrays = {name: np.array(values) for name, values in records.items()}
            draws[term.name], amounts = term.report(working, arrays)
            transfers += list(amounts.items())
            draws |= {f"{term.name}.{name}": values for name, values in arrays.items()}
        for column, amount in transfers:
            for name, direction in self._problem.hosts.get(column, {}).items():
                draws[name] += amount[:, None] * direction
        draws["scale"] = np.array(self._scales)
        for name, values in draws.items():
            if not np.isfinite(values).all():
                raise StaqrError(f"The draws of {name} are not finite. Check its prior and update.")
        return draws
