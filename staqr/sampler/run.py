"""Running all chains at all quantiles, for a fixed length or until they converge."""

import math
import secrets
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from staqr.errors import require_integer
from staqr.numerics.jit import Array
from staqr.sampler import memory
from staqr.sampler.advance import STRIDE, Draws, Recorder, Stretch, advance, kept
from staqr.sampler.convergence import Diagnosis, cheapest_growth, diagnose, growth_needed
from staqr.sampler.problem import Level, Problem
from staqr.sampler.state import ChainState
from staqr.sampler.workers import Workers
from staqr.terms.contract import Term

WARMUP = 400
MOST_AUTO_SWEEPS = 50_000  # of a chain after warm-up, times the user's thinning
_AUTO_BYTES = 1e9  # of draws, from which an automatic run thins instead of keeping more
_FIRST_AUTO_DRAWS = 1600  # over all chains
_STRETCH_SECONDS = 0.25


@dataclass(frozen=True)
class Schedule:
    """How many sweeps each chain makes and keeps, and from which seed."""

    draws: int | Literal["auto"]
    warmup: int
    chains: int
    thin: int
    seed: int

    @classmethod
    def checked(cls, draws: Any, warmup: Any, chains: Any, thin: Any, seed: Any) -> "Schedule":
        """Check the user's arguments and fill in the defaults."""
        automatic = isinstance(draws, str) and draws == "auto"
        return cls(
            "auto" if automatic else require_integer("draws, unless 'auto',", draws, 1),
            WARMUP if warmup is None else require_integer("warmup", warmup, 0),
            require_integer("chains", chains, 1, 1000),
            require_integer("thin", thin, 1),
            secrets.randbits(32) if seed is None else require_integer("seed", seed, 0),
        )


@dataclass(frozen=True)
class Resources:
    """Where chains run and what is shown meanwhile. None of it changes the draws."""

    jobs: int | None = None
    executor: Any = None
    progress: bool = True


@dataclass(eq=False)
class Run:
    """The chains' states by level and chain, and their draws as (chain, draw, tau, ...).

    At each level, draw ``j`` (from 1) was made at sweep ``warmups + j * thins``.
    """

    schedule: Schedule
    levels: tuple[Level, ...]
    states: list[list[ChainState]]
    draws: Draws
    warmups: Array
    thins: Array
    diagnoses: dict[str, Diagnosis] = field(default_factory=dict)

    @property
    def length(self) -> int:
        """The draws of each chain."""
        return int(self.draws["scale"].shape[1])

    @property
    def taus(self) -> pd.Index:
        """The levels, as the labels of a table."""
        return pd.Index([level.tau for level in self.levels], name="tau")

    @property
    def bytes_per_draw(self) -> int:
        """The memory that one more draw of every chain takes."""
        return sum(v.itemsize * len(v) * math.prod(v.shape[2:]) for v in self.draws.values())

    @classmethod
    def empty(cls, problem: Problem, schedule: Schedule) -> "Run":
        """Start the chains, with no draws yet."""
        seed, chains, levels = schedule.seed, schedule.chains, problem.levels
        states = [[ChainState.first(problem, v, seed, c) for c in range(chains)] for v in levels]
        example, recorder = states[0][0], Recorder(problem, 1)
        recorder.add(example.coefficients, example.hyperparameters, example.scale)
        draws = {
            name: np.empty((chains, 0, len(levels), *values.shape[1:]), values.dtype)
            for name, values in recorder.draws().items()
        }
        warmups, thins = (np.full(len(levels), n) for n in (schedule.warmup, schedule.thin))
        return cls(schedule, levels, states, draws, warmups, thins)

    def without_first(self, draws: int, terms: Sequence[Term]) -> "Run":
        """Return a copy in which the first draws count as warm-up."""
        count = require_integer("burnin", draws, 0, self.length - 1)
        rest = {name: values[:, count:].copy() for name, values in self.draws.items()}
        diagnoses = diagnose(terms, rest, scale=self.levels[0].scale is None)
        return replace(
            self, warmups=self.warmups + count * self.thins, draws=rest, diagnoses=diagnoses
        )

    def with_room_for(self, length: int, thinning: Array | None = None) -> "Run":
        """Return a copy with ``length`` draws, the new ones still to be made.

        ``thinning`` multiplies each level's own.
        """
        memory.require_room(length, self.schedule.thin, self.bytes_per_draw)
        steps = np.ones_like(self.thins) if thinning is None else thinning
        draws = {}
        for name, values in self.draws.items():
            draws[name] = np.zeros((len(values), length, *values.shape[2:]), values.dtype)
            for k, step in enumerate(steps):
                draws[name][:, : self.length // step, k] = values[:, step - 1 :: step, k]
        states = [list(row) for row in self.states]
        return replace(self, states=states, draws=draws, thins=self.thins * steps, diagnoses={})


def sample(problem: Problem, schedule: Schedule, resources: Resources) -> Run:
    """Run new chains."""
    run = Run.empty(problem, schedule)
    if schedule.draws != "auto":
        return extend(problem, run, schedule.draws, resources)
    run = run.with_room_for(_on_stride(max(_FIRST_AUTO_DRAWS // schedule.chains, 100)))
    with _Driver(problem, resources) as driver:
        while True:
            driver.fill(run)
            sweeps, most = run.length * run.thins, MOST_AUTO_SWEEPS * schedule.thin
            needed = growth_needed(run.diagnoses, sweeps, most)
            if (needed == 1).all():
                return run
            room = _AUTO_BYTES / (run.length * run.bytes_per_draw)
            growth, thinning = cheapest_growth(needed, run.thins, room)
            run = run.with_room_for(_on_stride(math.ceil(run.length * growth - 1e-6)), thinning)


def extend(problem: Problem, run: Run, draws: int, resources: Resources) -> Run:
    """Return a longer copy of a run. The original is left whole if this is interrupted."""
    run = run.with_room_for(run.length + draws)
    with _Driver(problem, resources) as driver:
        driver.fill(run)
    return run


def _on_stride(draws: int) -> int:
    return -(-draws // STRIDE) * STRIDE


class _Driver:
    """Feeds stretches of chains to the workers and files the draws that come back."""

    def __init__(self, problem: Problem, resources: Resources) -> None:
        from tqdm.auto import tqdm

        self._problem = problem
        self._workers = Workers(problem, resources.jobs, resources.executor)
        self._seconds_per_sweep = math.inf
        self._bar = tqdm(
            total=0,
            desc="staqr",
            unit=" sweeps",
            unit_scale=True,
            delay=1.0,
            leave=False,
            disable=not resources.progress,
        )

    def __enter__(self) -> "_Driver":
        self._workers.__enter__()
        return self

    def __exit__(self, *exception: Any) -> None:
        self._workers.__exit__(*exception)
        self._bar.close()

    def fill(self, run: Run) -> None:
        """Advance every chain until the run's arrays are full, then diagnose them."""
        workers, goals = self._workers, (run.warmups + run.length * run.thins).tolist()
        keys = [(v, c) for v, row in enumerate(run.states) for c in range(len(row))]
        waiting = deque((v, c) for v, c in keys if run.states[v][c].sweeps < goals[v])
        remaining = sum(goals[v] - run.states[v][c].sweeps for v, c in keys)
        self._bar.total += remaining
        stretches = 0
        while waiting or len(workers):
            while waiting and not (workers.in_process and len(workers)):
                level, chain = key = waiting.popleft()
                state = run.states[level][chain]
                strides = 1 + int(_STRETCH_SECONDS / self._seconds_per_sweep / STRIDE)
                until = min((state.sweeps // STRIDE + strides) * STRIDE, goals[level])
                keeping = int(run.warmups[level]), int(run.thins[level])
                workers.submit(key, advance, level, state, until, *keeping)
            key, stretch = workers.next()
            sweeps = self._file(run, key, stretch)
            remaining, stretches = remaining - sweeps, stretches + 1
            self._seconds_per_sweep = stretch.seconds / sweeps
            if stretch.state.sweeps < goals[key[0]]:
                waiting.append(key)
            # The first stretch runs here, so that kernels compile once; its time says little.
            if len(keys) > 1:
                workers.expect(remaining * self._seconds_per_sweep if stretches > 2 else 0.0)
        estimated = run.levels[0].scale is None
        terms = self._problem.terms
        run.diagnoses = diagnose(terms, run.draws, scale=estimated, threads=workers.jobs)

    def _file(self, run: Run, key: tuple[int, int], stretch: Stretch) -> int:
        level, chain = key
        before = run.states[level][chain].sweeps
        first = kept(before, run.warmups[level], run.thins[level])
        for name, values in stretch.draws.items():
            run.draws[name][chain, first : first + len(values), level] = values
        run.states[level][chain] = stretch.state
        self._bar.update(stretch.state.sweeps - before)
        return stretch.state.sweeps - before
