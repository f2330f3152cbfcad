"""Running all chains at all quantiles, for a fixed length or until they converge."""

import math
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from staqr.model.model import Model
from staqr.numerics.jit import Array
from staqr.posterior import constants as thresholds
from staqr.posterior.convergence import worst
from staqr.posterior.draws import Recorder
from staqr.posterior.quantile import ChainState, QuantileFit
from staqr.posterior.run import Run, Schedule, Start
from staqr.runtime.progress import Progress
from staqr.runtime.workers import Workers, check_workers
from staqr.sampler.advance import Stretch, advance, kept
from staqr.sampler.constants import Constants
from staqr.sampler.problem import Problem
from staqr.sampler.state import first_state

Starts = Sequence[Sequence[Start]]  # by quantile and chain


class Keeper(Protocol):
    """Somewhere that a run survives the death of this process."""

    def attach(self, model: Model) -> None:
        """Take note of the model that is being fitted."""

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
    problems: Sequence[Problem],
    schedule: Schedule,
    resources: Resources,
    keeper: Keeper | None = None,
    starts: Starts = (),
    fits: Sequence[QuantileFit] = (),
) -> Run:
    """Run new chains for each problem. The run has the ``fits`` that those were made from."""
    constants = problems[0].constants
    in_all = (
        constants.steady_first_draws if problems[0].likelihood.steady else constants.first_draws
    )
    first = max(in_all // schedule.chains, constants.fewest_first_draws)
    length = _round_up(first, constants.stride) if schedule.draws == "auto" else schedule.draws
    run = _empty_run(problems, schedule, starts).with_room_for(length)
    run = replace(run, fits=tuple(fits)) if fits else run
    run = keeper.restore(run) if keeper else run
    total = None if schedule.draws == "auto" else _sweeps_left(run)
    workers = Workers(problems, resources.jobs, resources.executor)
    with Progress("sweeps", total, resources.progress) as bar, workers:
        driver = _Driver(problems[0], workers, bar, keeper)
        driver.fill(run)
        while schedule.draws == "auto" and ((needed := _growth_needed(run, constants)) != 1).any():
            growth, thinning = _cheapest_growth(run, needed, constants)
            length = _round_up(math.ceil(run.length * growth - 1e-6), constants.stride)
            run = run.with_room_for(length, thinning)
            driver.fill(run)
    if keeper:
        keeper.keep(run, finished=True)
    return run


def extend(problems: Sequence[Problem], run: Run, draws: int, resources: Resources) -> Run:
    """Return a longer copy of a run. The original is left whole if this is interrupted."""
    return _filled(run.with_room_for(run.length + draws), problems, resources)


def sequel(
    problems: Sequence[Problem],
    states: list[list[ChainState]],
    thins: Array,
    schedule: Schedule,
    resources: Resources,
) -> Run:
    """Continue chains for the schedule's draws, as a separate run that holds only those."""
    warmups = np.array([row[0].sweeps for row in states])
    more = replace(_empty_run(problems, schedule, ()), states=states, warmups=warmups, thins=thins)
    return _filled(more.with_room_for(int(schedule.draws)), problems, resources)


def _filled(run: Run, problems: Sequence[Problem], resources: Resources) -> Run:
    """Advance the chains of a run until its arrays are full."""
    workers = Workers(problems, resources.jobs, resources.executor)
    with Progress("sweeps", _sweeps_left(run), resources.progress) as bar, workers:
        _Driver(problems[0], workers, bar, None).fill(run)
    return run


def _empty_run(problems: Sequence[Problem], schedule: Schedule, starts: Starts) -> Run:
    """Start the chains, at any ``starts``, with no draws yet."""
    seed, chains, problem = schedule.seed, schedule.chains, problems[0]
    fits = [QuantileFit(each.likelihood.tau, "mcmc", each.likelihood) for each in problems]
    states = [[first_state(each, seed, c) for c in range(chains)] for each in problems]
    for row, row_starts in zip(states, starts, strict=False):
        for c, (point, term_states) in enumerate(row_starts):
            row[c] = replace(row[c], coefficients=point, hyperparameters=term_states, placed=True)
    example, recorder = states[0][0], Recorder(problem, 1)
    recorder.add(example.coefficients, example.hyperparameters, example.scale)
    draws = {
        name: np.empty((chains, 0, len(fits), *values.shape[1:]), values.dtype)
        for name, values in recorder.draws(problem.raw, problem.whole).items()
    }
    warmups, thins = (np.full(len(fits), n) for n in (schedule.warmup, schedule.thin))
    return Run(schedule, tuple(fits), states, draws, warmups, thins)


def _round_up(count: int, multiple: int) -> int:
    return -(-count // multiple) * multiple


def _goals(run: Run) -> list[int]:
    """Return the sweeps after which each quantile's chains have filled the run's arrays."""
    return list(map(int, run.warmups + run.length * run.thins))


def _sweeps_left(run: Run) -> int:
    pairs = zip(_goals(run), run.states, strict=True)
    return sum(goal - state.sweeps for goal, states in pairs for state in states)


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
        self._bar.expect(remaining)
        keys = [(q, c) for q, row in enumerate(run.states) for c in range(len(row))]
        waiting = deque((q, c) for q, c in keys if run.states[q][c].sweeps < goals[q])
        while waiting or len(workers):
            while waiting and workers.has_room:
                self._submit(run, key := waiting.popleft(), goals[key[0]])
            key, stretch = workers.next()
            first = not self._seconds_per_sweep
            remaining -= self._file(run, key, stretch)
            if stretch.state.sweeps < goals[key[0]]:
                waiting.append(key)
            # The first stretch runs here, so that kernels compile once; its time says little.
            seconds = 0.0 if first else remaining * self._seconds_per_sweep[key[0]]
            workers.expect(seconds, len(keys))
        run.diagnosed(self._problem.terms, workers.jobs)

    def _submit(self, run: Run, key: tuple[int, int], goal: int) -> None:
        (quantile, chain), constants = key, self._problem.constants
        state, pace = run.states[quantile][chain], self._seconds_per_sweep.get(quantile, math.inf)
        strides = 1 + int(constants.stretch_seconds / pace / constants.stride)
        until = min((state.sweeps // constants.stride + strides) * constants.stride, goal)
        warmup, thin = int(run.warmups[quantile]), int(run.thins[quantile])
        self._workers.submit(key, advance, quantile, state, until, warmup, thin)

    def _file(self, run: Run, key: tuple[int, int], stretch: Stretch) -> int:
        quantile, chain = key
        before = run.states[quantile][chain].sweeps
        first = kept(before, run.warmups[quantile], run.thins[quantile])
        for name, values in stretch.draws.items():
            run.draws[name][chain, first : first + len(values), quantile] = values
        run.states[quantile][chain], sweeps = stretch.state, stretch.state.sweeps - before
        self._seconds_per_sweep[quantile] = stretch.seconds / sweeps
        self._bar.update(sweeps)
        if self._keeper:
            self._keeper.keep(run)
        return sweeps


def _growth_needed(run: Run, constants: Constants) -> Array:
    """Say by what factor each quantile's chains should grow: 1 if they have converged or cannot."""
    sweeps, most = run.length * run.thins, constants.most_sweeps * run.schedule.thin
    ess, rhat = worst(run.diagnoses)
    # Both 1 / ESS and R-hat - 1 fall like 1 / draws.
    factors = np.maximum(thresholds.LEAST_ESS / ess, (rhat - 1) / (thresholds.MOST_RHAT - 1))
    divisor, multiple = constants.hopeless
    hopeless = (sweeps >= most / divisor) & (sweeps * factors > multiple * most)
    limited = np.minimum(np.clip(factors, *constants.growth_range), np.maximum(most / sweeps, 1.0))
    return np.asarray(np.where((factors <= 1) | hopeless, 1.0, limited))


def _cheapest_growth(run: Run, needed: Array, constants: Constants) -> tuple[float, Array]:
    """Split the ``needed`` growth into a factor on all draws and one on each quantile's thinning.

    Quantiles keep equally many draws, but the median should not run as long as the hardest tail.
    Thinning is odd: overrelaxed draws alternate about the mean, so every second one would be much
    like the last.
    """
    room = constants.most_bytes / (run.length * run.bytes_per_draw)
    options = {min(factor / parts, room) for factor in [1.0, *needed] for parts in (1, 3)}

    def thinning(growth: float) -> Array:
        return np.asarray(np.ceil(needed / growth - 1e-9).astype(np.int64) | 1)

    def cost(growth: float) -> float:
        per_draw = run.thins @ thinning(growth) + constants.cost_of_keeping * len(run.thins)
        return round(float(growth * per_draw), 6)

    best = min(sorted({max(option, 1.0) for option in options}, reverse=True), key=cost)
    return best, thinning(best)
