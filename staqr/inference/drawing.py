"""The draws of all quantiles, whichever method makes them, as one run."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from staqr.calibration.correction import centred, correct
from staqr.calibration.superposition import superpose
from staqr.inference.constants import Constants
from staqr.inference.groundwork import Groundwork
from staqr.inference.options import Options
from staqr.model.model import Model
from staqr.numerics.jit import Array
from staqr.numerics.variates import Random
from staqr.posterior.constants import PLACED_WARMUP
from staqr.posterior.convergence import diagnose
from staqr.posterior.draws import RAW, Draws, reported, split
from staqr.posterior.gaussian import GaussianPosterior
from staqr.posterior.quantile import Centre, QuantileFit
from staqr.posterior.run import Run, Start
from staqr.posterior.system import System
from staqr.propagation import draws as independent
from staqr.runtime import memory
from staqr.runtime.workers import one_blas_thread
from staqr.sampler import driver
from staqr.sampler.driver import Resources
from staqr.terms.contract import State, overrides, stacked

_STREAMS = 10**9 + 1  # keys of random streams from here on belong to no quantile's chains


def draw(
    model: Model, fits: Sequence[QuantileFit], groundwork: Groundwork | None, options: Options
) -> Run:
    """Run the chains that the fits call for, and give the other quantiles as many draws."""
    schedule, constants = options.schedule, options.constants
    where = options.resources, options.keeper
    if groundwork is None:
        return driver.sample(model, fits, schedule, *where, constants=constants.sampler)
    if (placed := not groundwork.piloted) and options.usual_warmup:
        schedule = replace(schedule, warmup=PLACED_WARMUP)
    warmups, thins = np.zeros(len(fits), int), np.ones(len(fits), int)
    run = Run(
        schedule, tuple(fits), [[] for _ in fits], {}, warmups, thins, centre=groundwork.centre
    )
    source = _Source(model, run, replace(groundwork.joint.system, tick=None), constants)
    if not run.chained:
        usual = -(-constants.independent_draws // schedule.chains)
        run = source.with_draws(None, usual if schedule.draws == "auto" else schedule.draws)
        return run.diagnosed(model.terms)

    starts = [source.starts(k) for k in run.chained if placed]
    chained = [fits[k] for k in run.chained]
    chains = driver.sample(
        run.as_fitted(model), chained, schedule, *where, starts, constants.sampler
    )
    warmups[run.chained], thins[run.chained] = chains.warmups, chains.thins
    run = source.with_draws(chains, chains.length)
    # What counts for a chain is how it mixed, before its draws were mixed with other quantiles'.
    run.diagnoses = diagnose(model.terms, run.draws, scale=False, chained=[])
    for name, of_chains in chains.diagnoses.items():
        run.diagnoses[name].ess[run.chained] = of_chains.ess
        run.diagnoses[name].rhat[run.chained] = of_chains.rhat
        if np.ndim(of_chains.awaited):  # a mixture has chains at every quantile
            run.diagnoses[name] = of_chains
    return run


def extend(model: Model, run: Run, draws: int, resources: Resources) -> Run:
    """Return a longer copy of a run. The original is left whole if this is interrupted."""
    if not run.approximations:
        return driver.extend(model, run, draws, resources)
    memory.require_room(run.length + draws, run.schedule.thin, run.bytes_per_draw)
    fitted = run.as_fitted(model)
    chains = driver.sequel(fitted, run, draws, resources) if run.chained else None
    with one_blas_thread:
        source = _Source(model, run, System.of(fitted, run.schedule.cholesky), Constants())
        return source.with_draws(chains, draws).diagnosed(model.terms)


class _Source:
    """Makes more draws for a run whose quantiles all have an approximation."""

    def __init__(self, model: Model, run: Run, system: System, constants: Constants) -> None:
        self._model, self._run, self._constants = model, run, constants
        self._modes = [GaussianPosterior.of(system, fitted) for fitted in run.approximations]
        # New draws take random streams that depend on how many there are already.
        self._made = int(run.warmups[0] + run.length * run.thins[0]) if run.draws else 0

    def starts(self, position: int) -> list[Start]:
        """Place each chain of one quantile at a draw from the approximation."""
        sample, updated = self._sample(position, self._run.schedule.chains)
        states = [updated.get(k) or sample.states(k) for k in range(len(self._model.terms))]
        return list(zip(sample.coefficients, zip(*states, strict=True), strict=True))

    def with_draws(self, chains: Run | None, length: int) -> Run:
        """Return a copy of the run with ``length`` more draws: from ``chains``, or independent."""
        model, run, schedule, mode = self._model, self._run, self._run.schedule, self._modes[0]
        width = len(run.fits) * (mode.system.size + len(mode.log_variances) + 1)
        memory.require_room(length, schedule.thin, 8 * schedule.chains * width)
        states, coefficients, records = list(run.states), [], []
        for k in range(len(run.fits)):
            if chains is not None and k in run.chained:
                states[k] = chains.states[run.chained.index(k)]
                values, recorded = _from_chains(model, chains, run.chained.index(k))
            else:
                sample, updated = self._sample(k, schedule.chains * length)
                values, recorded = sample.coefficients, _records(model, sample, updated)
            coefficients.append(values)
            records.append(recorded)

        whitenings = run.whitenings
        if run.sandwiches:
            rng, tuned = (
                Random.seeded(schedule.seed, _STREAMS, self._made),
                self._constants.calibration,
            )
            whitenings = correct(
                run.as_fitted(model),
                run.sandwiches,
                self._modes,
                whitenings,
                coefficients,
                rng,
                tuned,
            )
        if run.centre:
            self._superpose(run.centre, coefficients, records)

        draws: Draws = {}
        for k, fitted in enumerate(run.approximations):
            scales = np.full(schedule.chains * length, fitted.scale)
            for name, values in reported(model, coefficients.pop(0), records[k], scales).items():
                shape = (schedule.chains, length, len(run.fits), *values.shape[1:])
                if not k:
                    draws[name] = np.empty(shape, values.dtype)
                draws[name][:, :, k] = values.reshape(*shape[:2], *shape[3:])
        for name, earlier in run.draws.items():
            draws[name] = np.concatenate([earlier, draws[name]], axis=1)
        return replace(run, states=states, draws=draws, whitenings=whitenings)

    def _sample(
        self, position: int, count: int
    ) -> tuple[independent.Sample, dict[int, list[State]]]:
        """Draw from an approximation, and let the terms draw what follows from the coefficients."""
        fitted, seed = self._run.approximations[position], self._run.schedule.seed
        rng = Random.seeded(seed, _STREAMS + round(self._run.fits[position].tau * 1e9), self._made)
        cells = self._constants.propagation.cells
        sample = independent.draw(self._modes[position], fitted, count, cells, rng)
        rng = Random.seeded(seed, 2 * _STREAMS, self._made)  # a new group is the same at every tau
        return sample, self._updated(sample, range(len(self._model.terms)), fitted.scale, rng)

    def _updated(
        self, sample: independent.Sample, terms: Iterable[int], scale: float, rng: Random
    ) -> dict[int, list[State]]:
        parts, updated = split(self._model, sample.coefficients), {}
        for k in terms:
            if overrides(term := self._model.terms[k], "update"):
                pairs = zip(sample.states(k), parts[k], strict=True)
                updated[k] = [term.update(state, row, scale, rng) for state, row in pairs]
        return updated

    def _superpose(
        self, centre: Centre, coefficients: list[Array], records: list[list[State]]
    ) -> None:
        """Add one sample of the centre to the draws of all quantiles, in place."""
        model, count, fitted = self._model, len(coefficients[0]), centre.approximation
        rng = Random.seeded(self._run.schedule.seed, 3 * _STREAMS, self._made)
        mode = GaussianPosterior.of(self._modes[0].system.with_terms(model.terms), fitted)
        sample = independent.draw(mode, fitted, count, self._constants.propagation.cells, rng)
        marks = split(model, centre.shared)
        grouped = [j for j, term in enumerate(model.terms) if marks[j].any() and term.variances]
        of_centre = _records(model, sample, self._updated(sample, grouped, 1.0, rng), grouped)
        errors = centred(rng.standard_normal(count))
        for k, sandwich in enumerate(self._run.sandwiches):
            if (sharing := sandwich.sharing) is None:
                raise ValueError("A run with a centre shares it at every quantile.")
            of_quantile = errors, sandwich, sharing, self._modes[k]
            loadings = superpose(coefficients[k], centre, sample.coefficients, *of_quantile)
            for j, recorded in zip(grouped, of_centre, strict=True):
                records[k][j] = model.terms[j]._superposed(recorded, loadings, records[k][j])


def _records(
    model: Model,
    sample: independent.Sample,
    updated: dict[int, list[State]],
    terms: Iterable[int] | None = None,
) -> list[State]:
    """Return the records of some terms, or of all."""
    return [
        stacked([*map(model.terms[j].record, updated[j])]) if j in updated else sample.records(j)
        for j in (range(len(model.terms)) if terms is None else terms)
    ]


def _from_chains(model: Model, chains: Run, position: int) -> tuple[Array, list[State]]:
    """Return one quantile's working coefficients and each term's records, chain after chain."""

    def flat(name: str) -> Array:
        values = chains.draws[name][:, :, position]
        return values.reshape(-1, *values.shape[2:]).copy()

    states = chains.states[position][0].hyperparameters
    return flat(RAW), [
        {name: flat(f"{term.name}.{name}") for name in (term.record(state) if state else ())}
        for term, state in zip(model.terms, states, strict=True)
    ]
