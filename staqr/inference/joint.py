"""The draws of all quantiles, whichever method makes them, as one run."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from staqr.calibration.correction import corrected
from staqr.inference.plan import Plan
from staqr.model.model import Model
from staqr.numerics.jit import Array
from staqr.numerics.variates import Random
from staqr.posterior.convergence import Diagnosis
from staqr.posterior.draws import RAW, Draws, reported, split, stacked
from staqr.posterior.level import Level
from staqr.posterior.run import Run, Schedule, Start
from staqr.propagation.draws import Sample, draw
from staqr.propagation.evidence import Given
from staqr.propagation.system import System
from staqr.runtime import memory
from staqr.runtime.workers import one_blas_thread
from staqr.sampler import driver
from staqr.sampler.driver import Keeper, Resources
from staqr.terms.contract import State, overrides

_INDEPENDENT_DRAWS = 1000  # which place the ends of a 95% interval to a tenth of a deviation
_STREAMS = 10**9 + 1  # keys of random streams from here on belong to no level's chains


def run_plan(
    model: Model, plan: Plan, schedule: Schedule, resources: Resources, keeper: Keeper | None
) -> Run:
    """Run the chains that the plan calls for, and give the other levels as many draws."""
    count, chains = len(plan.levels), None
    run = Run(
        schedule, tuple(plan.levels), [[] for _ in plan.levels], {}, *np.tile([[0], [1]], count)
    )
    run.notes, run.cautions = plan.notes, plan.cautions
    length = (
        -(-_INDEPENDENT_DRAWS // schedule.chains) if schedule.draws == "auto" else schedule.draws
    )
    if plan.chained:
        pairs = [(plan.levels[k], plan.givens[k]) for k in plan.chained]
        starts = [_starts(model, *pair, schedule) for pair in pairs] if plan.placed else []
        chains = driver.sample(model, [v for v, _ in pairs], schedule, resources, keeper, starts)
        run.warmups[plan.chained], run.thins[plan.chained] = chains.warmups, chains.thins
        length = chains.length
    run = _with_draws(model, run, plan.givens, plan.chained, chains, length)
    # What counts for a chain is how it mixed, before its draws were mixed with other levels'.
    diagnoses = replace(run, states=[[]] * count).diagnosed(model.terms).diagnoses
    for name, own in chains.diagnoses.items() if chains else ():
        joint: Diagnosis = diagnoses[name]
        joint.ess[plan.chained], joint.rhat[plan.chained] = own.ess, own.rhat
        if np.ndim(own.awaited):  # a mixture has chains at every level
            diagnoses[name] = own
    return replace(run, diagnoses=diagnoses)


def extend(model: Model, run: Run, draws: int, resources: Resources) -> Run:
    """Return a longer copy of a run. The original is left whole if this is interrupted."""
    if run.levels[0].surrogate is None:
        return driver.extend(model, run, draws, resources)
    memory.require_room(run.length + draws, run.schedule.thin, run.bytes_per_draw)
    chains = driver.sequel(model, run, draws, resources) if run.chained else None
    with one_blas_thread:
        system = System.of(model, run.schedule.cholesky)
        givens = [Given.restored(system, level) for level in run.levels]
        return _with_draws(model, run, givens, run.chained, chains, draws).diagnosed(model.terms)


def _with_draws(
    model: Model,
    run: Run,
    givens: Sequence[Given],
    chained: list[int],
    chains: Run | None,
    length: int,
) -> Run:
    """Return a copy with ``length`` more draws: from the ``chains``, or independent."""
    schedule, states = run.schedule, list(run.states)
    made = int(run.warmups[0] + run.length * run.thins[0]) if run.draws else 0
    width = len(givens) * (givens[0].prior.system.size + len(givens[0].point) + 1)
    memory.require_room(length, schedule.thin, 8 * schedule.chains * width)
    coefficients, records = [], []
    for k, (level, given) in enumerate(zip(run.levels, givens, strict=True)):
        if chains is not None and k in chained:
            states[k] = chains.states[chained.index(k)]
            own, recorded = _from_chains(model, chains, chained.index(k))
        else:
            sample = _sample(model, level, given, schedule.chains * length, schedule.seed, made)
            pairs = zip(model.terms, sample.states, strict=True)
            recorded = [stacked([t.record(s) for s in row]) if row[0] else {} for t, row in pairs]
            own = sample.coefficients
        coefficients.append(own)
        records.append(recorded)

    levels = list(run.levels)
    if levels[0].sandwich is not None:
        rng = Random.seeded(schedule.seed, _STREAMS, made)
        levels = corrected(model, levels, givens, coefficients, rng)

    draws: Draws = {}
    for k, level in enumerate(levels):
        own, coefficients[k] = coefficients[k], np.empty(0)
        for name, values in reported(
            model, own, records[k], np.full(len(own), level.scale)
        ).items():
            shape = (schedule.chains, length, len(levels), *values.shape[1:])
            if not k:
                draws[name] = np.empty(shape, values.dtype)
            draws[name][:, :, k] = values.reshape(*shape[:2], *shape[3:])
    if run.draws:
        draws = {
            name: np.concatenate([run.draws[name], new], axis=1) for name, new in draws.items()
        }
    return replace(run, levels=tuple(levels), states=states, draws=draws)


def _from_chains(model: Model, chains: Run, position: int) -> tuple[Array, list[State]]:
    """Return one level's working coefficients and each term's records, chain after chain."""

    def flat(name: str) -> Array:
        values = chains.draws[name][:, :, position]
        return values.reshape(-1, *values.shape[2:]).copy()

    states = chains.states[position][0].hyperparameters
    return flat(RAW), [
        {name: flat(f"{term.name}.{name}") for name in (term.record(state) if state else ())}
        for term, state in zip(model.terms, states, strict=True)
    ]


def _sample(model: Model, level: Level, given: Given, count: int, seed: int, made: int) -> Sample:
    """Draw from a surrogate, and let the terms draw what follows from their coefficients."""
    assert level.surrogate is not None
    assert level.scale is not None
    rng = Random.seeded(seed, _STREAMS + round(level.tau * 1e9), made)
    sample = draw(given, level.surrogate, count, rng)
    rng = Random.seeded(seed, 2 * _STREAMS, made)  # a new individual is the same at every level
    parts = split(model, sample.coefficients)
    for term, states, part in zip(model.terms, sample.states, parts, strict=True):
        if overrides(term, "update"):
            pairs = zip(states, part, strict=True)
            states[:] = [term.update(dict(state), own, level.scale, rng) for state, own in pairs]
    return sample


def _starts(model: Model, level: Level, given: Given, schedule: Schedule) -> list[Start]:
    """Place each chain at its own draw from the surrogate."""
    sample = _sample(model, level, given, schedule.chains, schedule.seed, 0)
    return list(zip(sample.coefficients, zip(*sample.states, strict=True), strict=True))
