"""The chains of a run: exact ones, those on the sites, and that of a mixture in the centre."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from staqr.checks.straying import has_strayed
from staqr.inference.constants import Constants
from staqr.inference.options import Options
from staqr.inference.sites import SiteModel, SiteProblem
from staqr.model.model import Model
from staqr.numerics.jit import Array
from staqr.posterior.draws import RAW
from staqr.posterior.gaussian import GaussianPosterior
from staqr.posterior.run import Run
from staqr.sampler import driver
from staqr.sampler.driver import Resources, Starts
from staqr.sampler.problem import Problem, exact_problems
from staqr.terms.contract import State


@dataclass(frozen=True, eq=False)
class Batch:
    """The ``problems`` of some ``quantiles``, by position. The centre's serves all, and has none.

    Chains on the sites have their ``site_problems``.
    """

    quantiles: Sequence[int]
    problems: Sequence[Problem]
    site_problems: Sequence[SiteProblem] = ()


@dataclass(frozen=True, eq=False)
class Chains:
    """A ``batch``, and the ``run`` that holds its new draws."""

    batch: Batch
    run: Run

    def drawn(self, j: int) -> tuple[Array, dict[int, State]]:
        """Return one problem's working coefficients, and its terms' records by their positions."""

        def flat(name: str) -> Array:
            values = self.run.draws[name][:, :, j]
            return values.reshape(-1, *values.shape[2:]).copy()

        terms, on_sites = self.batch.problems[j].terms, self.batch.site_problems
        positions = on_sites[j].positions if on_sites else range(len(terms))
        states = self.run.states[j][0].hyperparameters
        return flat(RAW), {
            k: {name: flat(f"{term.name}.{name}") for name in (term.record(state) if state else ())}
            for k, term, state in zip(positions, terms, states, strict=True)
        }


def batches_of(
    model: Model, run: Run, modes: Sequence[GaussianPosterior], constants: Constants
) -> list[Batch]:
    """Prepare the chains of a run whose quantiles have these approximate posteriors."""
    fitted, schedule, batches = run.as_fitted(model), run.schedule, []
    if run.exact:
        fits, how = [run.fits[k] for k in run.exact], (schedule.moves, schedule.cholesky)
        batches.append(Batch(run.exact, exact_problems(fitted, fits, *how, constants.sampler)))
    if run.on_sites:
        prepared = []
        for k in run.on_sites:
            sites = run.approximations[k]
            source = SiteModel(fitted, sorted(sites.stand_ins), schedule.cholesky, constants)
            prepared.append(source.at(modes[k], sites.cavities, run.fits[k].tau, sites.scale))
        batches.append(Batch(run.on_sites, [part.problem for part in prepared], prepared))
    if (centre := run.centre) and centre.mixtures:
        source = SiteModel(model, centre.mixtures, schedule.cholesky, constants)
        mixture = source.of_centre(centre, GaussianPosterior.of_centre(modes[0].system, centre))
        batches.append(Batch((), [mixture.problem], [mixture]))
    return batches


def begin(batches: Sequence[Batch], run: Run, starts: Starts, options: Options) -> list[Chains]:
    """Run new chains, and lengthen them all to the longest. Exact ones have any ``starts``."""
    runs, resources = [], options.resources
    for batch in batches:
        schedule = run.schedule
        if not batch.site_problems:
            exact = options.keeper, starts, [run.fits[k] for k in batch.quantiles]
            runs.append(driver.sample(batch.problems, schedule, resources, *exact))
            continue
        if options.usual_warmup:
            of_rows, condensed = options.constants.site_warmups
            warmup = condensed if batch.site_problems[0].condensed else of_rows
            schedule = replace(schedule, warmup=warmup)
        if not batch.quantiles:  # the median's chains have this seed's streams
            schedule = replace(schedule, seed=schedule.seed + 1)
        runs.append(driver.sample(batch.problems, schedule, resources))
    length = max((part.length for part in runs), default=0)
    return [
        Chains(batch, driver.extend(batch.problems, part, length - part.length, resources))
        if part.length < length
        else Chains(batch, part)
        for batch, part in zip(batches, runs, strict=True)
    ]


def strays(model: Model, run: Run, chains: Sequence[Chains], constants: Constants) -> list[int]:
    """Return the positions of the quantiles whose chains went where their sites do not hold."""
    strayed = []
    for part in chains:
        for j, k in enumerate(part.batch.quantiles if part.batch.site_problems else ()):
            drawn, mean = part.drawn(j)[0], run.approximations[k].mean
            drawn = drawn[:: max(len(drawn) // constants.checks.tried_draws, 1)]
            if condensed := part.batch.site_problems[j].condensed:
                drawn = condensed.completed(mean[None], drawn)
            if has_strayed(model, run.fits[k], drawn - mean, constants.checks):
                strayed.append(k)
    return strayed


def resume(batches: Sequence[Batch], run: Run, draws: int, resources: Resources) -> list[Chains]:
    """Continue the chains of a run."""
    chains = []
    for batch in batches:
        states, thins = [run.states[k] for k in batch.quantiles], run.thins[list(batch.quantiles)]
        if run.centre and not batch.quantiles:
            states, thins = [list(run.centre.states)], np.array([run.centre.thin])
        schedule = replace(run.schedule, draws=draws)
        if all(states):
            more = driver.sequel(batch.problems, states, thins, schedule, resources)
        else:  # format version 2 kept no chains on the sites
            more = driver.sample(batch.problems, schedule, resources)
        chains.append(Chains(batch, more))
    return chains


def with_states(run: Run, chains: Sequence[Chains]) -> Run:
    """Return a copy of a run that has the chains' last states, and their pace."""
    states, thins, warmups = list(run.states), run.thins.copy(), run.warmups.copy()
    centre = run.centre
    for batch, part in ((c.batch, c.run) for c in chains):
        if centre and not batch.quantiles:
            centre = replace(centre, states=tuple(part.states[0]), thin=int(part.thins[0]))
        for j, k in enumerate(batch.quantiles):
            warmups[k] = warmups[k] if states[k] else part.warmups[j]
            states[k], thins[k] = part.states[j], part.thins[j]
    return replace(run, states=states, thins=thins, warmups=warmups, centre=centre)
