"""Running all chains at all quantiles, for a fixed length or until they converge."""

import math
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from staqr.model.model import Model
from staqr.posterior.convergence import cheapest_growth, growth_needed
from staqr.posterior.draws import Recorder
from staqr.posterior.level import Level
from staqr.posterior.run import Run, Schedule, Start
from staqr.runtime.progress import Progress
from staqr.runtime.workers import Workers, check_workers
from staqr.sampler.advance import Stretch, advance, kept
from staqr.sampler.problem import Problem
from staqr.sampler.state import first_state
from staqr.sampler.sweep import STRIDE

MOST_AUTO_SWEEPS = 50_000  # of a chain after warm-up, times the user's thinning
_AUTO_BYTES = 1e9  # of draws, from which an automatic run thins instead of keeping more
_FIRST_AUTO_DRAWS = 1600  # over all chains
_STRETCH_SECONDS = 0.3


class Keeper(Protocol):
    """Somewhere that a run survives the death of this process."""

    def restore(self, run: Run) -> Run:
        """Return the kept continuation of a run that is about to start, or that run itself."""

    def keep(self, run: Run, *, finished: bool = False) -> None:
        """Take note of a run. Unless it is finished, this may wait for a later call."""


@dataclass(frozen=True)
class Resources:
    """Where chains run and what is shown meanwhile. None of it changes the draws."""

    jobs: int | None = None
    executor: Any = None
    progress: bool = True

    def __post_init__(self) -> None:
        check_workers(self.jobs, self.executor)


def sample(
    model: Model,
    levels: Sequence[Level],
    schedule: Schedule,
    resources: Resources,
    keeper: Keeper | None = None,
    starts: Sequence[Sequence[Start]] = (),
) -> Run:
    """Run new chains."""
    problem = Problem.of(model, levels, schedule.moves, schedule.cholesky)
    first = _on_stride(max(_FIRST_AUTO_DRAWS // schedule.chains, 100))
    run = empty_run(problem, levels, schedule, starts)
    run = run.with_room_for(first if schedule.draws == "auto" else schedule.draws)
    run = keeper.restore(run) if keeper else run
    total = None if schedule.draws == "auto" else _sweeps_left(run)
    with _driver(problem, resources, keeper, total) as driver:
        driver.fill(run)
        while schedule.draws == "auto":
            sweeps, most = run.length * run.thins, MOST_AUTO_SWEEPS * schedule.thin
            needed = growth_needed(run.diagnoses, sweeps, most)
            if (needed == 1).all():
                break
            room = _AUTO_BYTES / (run.length * run.bytes_per_draw)
            growth, thinning = cheapest_growth(needed, run.thins, room)
            run = run.with_room_for(_on_stride(math.ceil(run.length * growth - 1e-6)), thinning)
            driver.fill(run)
    if keeper:
        keeper.keep(run, finished=True)
    return run


def extend(model: Model, run: Run, draws: int, resources: Resources) -> Run:
    """Return a longer copy of a run. The original is left whole if this is interrupted."""
    run = run.with_room_for(run.length + draws)
    problem = Problem.of(model, run.levels, run.schedule.moves, run.schedule.cholesky)
    with _driver(problem, resources, None, _sweeps_left(run)) as driver:
        driver.fill(run)
    return run


def sequel(model: Model, run: Run, draws: int, resources: Resources) -> Run:
    """Continue the levels that have chains, as a run of their own that holds only new draws."""
    levels, states = [run.levels[k] for k in run.chained], [run.states[k] for k in run.chained]
    problem = Problem.of(model, levels, run.schedule.moves, run.schedule.cholesky)
    thins = run.thins[run.chained]
    warmups = run.warmups[run.chained] + run.length * thins
    more = replace(
        empty_run(problem, levels, run.schedule), states=states, warmups=warmups, thins=thins
    )
    more = more.with_room_for(draws)
    with _driver(problem, resources, None, _sweeps_left(more)) as driver:
        driver.fill(more)
    return more


def empty_run(
    problem: Problem,
    levels: Sequence[Level],
    schedule: Schedule,
    starts: Sequence[Sequence[Start]] = (),
) -> Run:
    """Start the chains, at any ``starts`` by level and chain, with no draws yet."""
    seed, chains = schedule.seed, schedule.chains
    states = [[first_state(problem, v, seed, c) for c in range(chains)] for v in levels]
    for row, own in zip(states, starts, strict=False):
        for c, (coefficients, hyperparameters) in enumerate(own):
            first = {"coefficients": coefficients, "hyperparameters": hyperparameters}
            row[c] = replace(row[c], **first, placed=True)  # type: ignore[arg-type]
    example, recorder = states[0][0], Recorder(problem, 1)
    recorder.add(example.coefficients, example.hyperparameters, example.scale)
    draws = {
        name: np.empty((chains, 0, len(levels), *values.shape[1:]), values.dtype)
        for name, values in recorder.draws(problem.raw).items()
    }
    warmups, thins = (np.full(len(levels), n) for n in (schedule.warmup, schedule.thin))
    return Run(schedule, tuple(levels), states, draws, warmups, thins)


def _on_stride(draws: int) -> int:
    return -(-draws // STRIDE) * STRIDE


def _goals(run: Run) -> list[int]:
    """Return the sweeps after which each level's chains have filled the run's arrays."""
    return list(map(int, run.warmups + run.length * run.thins))


def _sweeps_left(run: Run) -> int:
    pairs = zip(_goals(run), run.states, strict=True)
    return sum(goal - state.sweeps for goal, states in pairs for state in states)


@contextmanager
def _driver(
    problem: Problem, resources: Resources, keeper: Keeper | None, total: int | None
) -> Iterator["_Driver"]:
    workers = Workers(problem, resources.jobs, resources.executor)
    with Progress("sweeps", total, resources.progress) as bar, workers:
        yield _Driver(problem, workers, bar, keeper)


class _Driver:
    """Feeds stretches of chains to the workers and files the draws that come back."""

    def __init__(
        self, problem: Problem, workers: Workers, bar: Progress, keeper: Keeper | None
    ) -> None:
        self._problem, self._workers, self._bar, self._keeper = problem, workers, bar, keeper
        self._seconds_per_sweep: dict[int, float] = {}

    def fill(self, run: Run) -> None:
        """Advance every chain until the run's arrays are full, then diagnose them."""
        workers, goals, remaining = self._workers, _goals(run), _sweeps_left(run)
        keys = [(v, c) for v, row in enumerate(run.states) for c in range(len(row))]
        waiting = deque((v, c) for v, c in keys if run.states[v][c].sweeps < goals[v])
        while waiting or len(workers):
            while waiting and not (workers.in_process and len(workers)):
                self._submit(run, key := waiting.popleft(), goals[key[0]])
            key, stretch = workers.next()
            first = not self._seconds_per_sweep
            remaining -= self._file(run, key, stretch)
            if stretch.state.sweeps < goals[key[0]]:
                waiting.append(key)
            # The first stretch runs here, so that kernels compile once; its time says little.
            if len(keys) > 1 or workers.has_executor:
                seconds = 0.0 if first else remaining * self._seconds_per_sweep[key[0]]
                workers.expect(seconds, len(keys))
        run.diagnosed(self._problem.terms, workers.jobs)

    def _submit(self, run: Run, key: tuple[int, int], goal: int) -> None:
        level, chain = key
        state, pace = run.states[level][chain], self._seconds_per_sweep.get(level, math.inf)
        strides = 1 + int(_STRETCH_SECONDS / pace / STRIDE)
        until = min((state.sweeps // STRIDE + strides) * STRIDE, goal)
        keeping = int(run.warmups[level]), int(run.thins[level])
        self._workers.submit(key, advance, level, state, until, *keeping)

    def _file(self, run: Run, key: tuple[int, int], stretch: Stretch) -> int:
        level, chain = key
        before = run.states[level][chain].sweeps
        first, sweeps = (
            kept(before, run.warmups[level], run.thins[level]),
            stretch.state.sweeps - before,
        )
        for name, values in stretch.draws.items():
            run.draws[name][chain, first : first + len(values), level] = values
        run.states[level][chain] = stretch.state
        self._seconds_per_sweep[level] = stretch.seconds / sweeps
        self._bar.update(sweeps)
        if self._keeper:
            self._keeper.keep(run)
        return sweeps
