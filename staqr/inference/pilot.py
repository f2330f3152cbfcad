"""Normal stand-ins for the priors that only a chain can fit, from a short run of one."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from staqr.errors import collecting
from staqr.inference.options import Options
from staqr.model.model import Model
from staqr.numerics.jit import Array
from staqr.numerics.variates import Random
from staqr.posterior.gaussian import GaussianPosterior, SiteSums
from staqr.posterior.likelihood import WorkingLikelihood
from staqr.posterior.prior import Prior, absent_precision
from staqr.posterior.quantile import QuantileFit, StandIns
from staqr.propagation.joint import JointModel
from staqr.propagation.solution import Solution
from staqr.propagation.start import LeastSquares
from staqr.sampler.problem import Problem
from staqr.sampler.state import Chain, first_state
from staqr.sampler.sweep import Sweep
from staqr.terms.contract import State, Term

Visited = tuple[tuple[State, ...], ...]
"""Some states of all terms along a chain."""


def at_median(joint: JointModel, chosen: Sequence[int], options: Options) -> StandIns:
    """Return first stand-ins for the ``chosen`` terms, before any scale is known."""
    model, response = joint.model, joint.model.response
    if model.summary:
        first = LeastSquares.of(joint, {})
        return _on_sites(first.posterior.sums, first.prior, response.unit, chosen, options)[0]
    tame = replace(joint.observed, values=joint.observed.winsorised(response.unit))
    median = WorkingLikelihood.plain(response, tame, 0.5, response.unit, response.vague_scale_prior)
    return _on_rows(model, median, chosen, options)[0]


def at_solution(
    solution: Solution, chosen: Sequence[int], options: Options
) -> tuple[StandIns, Visited]:
    """Return stand-ins under one quantile's likelihood, and the states that they average."""
    model, posterior = solution.propagation.joint.model, solution.propagation.posterior
    if model.summary:
        prior = Prior(posterior.system, posterior.prior.states(posterior.log_variances))
        return _on_sites(posterior.sums, prior, solution.scale, chosen, options)
    return _on_rows(model, solution.likelihood, chosen, options)


@collecting()  # whatever a pilot has to say, the main run says again
def _on_rows(
    model: Model, likelihood: WorkingLikelihood, chosen: Sequence[int], options: Options
) -> tuple[StandIns, Visited]:
    """Run one short chain of the sampler."""
    schedule, constants = options.schedule, options.constants
    fit = QuantileFit(likelihood.tau, "mcmc", likelihood)
    problem = Problem.of(model, [fit], schedule.moves, schedule.cholesky, constants.sampler)
    first = first_state(problem, 0, schedule.seed, schedule.chains)
    chain, visited = Chain(problem, 0, first, constants.pilot_warmup), list[tuple[State, ...]]()
    sweep, coefficients, scales = Sweep(chain), [], []
    while len(visited) < constants.pilot_states:
        sweep()
        if chain.sweeps > constants.pilot_warmup and chain.sweeps % constants.pilot_thin == 0:
            visited.append(tuple(chain.hyperparameters))
            coefficients.append([chain.parts[k].copy() for k in chosen])
            scales.append(chain.scale)
    stand_ins = {}
    for k, draws in zip(chosen, zip(*coefficients, strict=True), strict=True):
        term, states = model.terms[k], [states[k] for states in visited]
        if term.gaussian:
            stand_ins[k] = _averaged(term, states, float(np.mean(scales)), len(draws[0]))
        else:
            least = 1 / absent_precision(model.rows.designs[k], model.response.unit)
            stand_ins[k] = 1 / np.maximum(np.mean(np.square(draws), axis=0), least), 0 * draws[0]
    return stand_ins, tuple(visited)


@collecting()
def _on_sites(
    sums: SiteSums, prior: Prior, scale: float, chosen: Sequence[int], options: Options
) -> tuple[StandIns, Visited]:
    """Do the same without the rows, by a Gibbs chain whose likelihood is that of some sites.

    It draws the coefficients from their normal conditional, and then the ``chosen`` terms' states.
    """
    system, constants, rng = prior.system, options.constants, Random.seeded(options.schedule.seed)
    states, visited, sweeps = list(prior.states(prior.start)), list[tuple[State, ...]](), 0
    while len(visited) < constants.pilot_states:
        posterior = GaussianPosterior(sums, prior := Prior(system, states), prior.start)
        drawn = (
            posterior.mean + posterior.normal.colour(rng.standard_normal((system.size, 1)))[:, 0]
        )
        for k in chosen:
            term, part = system.terms[k], drawn[system.members[k].ranks]
            walked = _walked(term, states[k], part, constants.pilot_steps, rng)
            states[k] = term.update(walked, part, scale, rng)
        if (sweeps := sweeps + 1) > constants.pilot_warmup and sweeps % constants.pilot_thin == 0:
            visited.append(tuple(states))
    sizes = system.footprint.sizes
    stand_ins = {
        k: _averaged(system.terms[k], [v[k] for v in visited], scale, sizes[k]) for k in chosen
    }
    return stand_ins, tuple(visited)


def _walked(term: Term, state: State, coefficients: Array, steps: int, rng: Random) -> State:
    """Move a term's log variances by Metropolis steps, given its coefficients."""
    structure = term.structure()
    pairs = sparse.coo_array(
        sparse.eye_array(len(coefficients)) if structure is None else structure
    )

    def density(at: State) -> float:
        gaps = coefficients if (mean := term.mean(at)) is None else coefficients - mean
        penalty = term.precision(at) @ (gaps[pairs.row] * gaps[pairs.col]) / 2
        return float(term.log_prior(at) + np.log([at[n] for n in term.variances]).sum() - penalty)

    step = 2.4 * np.sqrt(2 / len(coefficients))  # the root is a log variance's conditional spread
    for name in list(term.variances) * steps:
        proposal = state | {name: state[name] * np.exp(step * rng.standard_normal())}
        if -rng.standard_exponential() < density(proposal) - density(state):
            state = proposal
    return dict(state)


def _averaged(term: Term, states: Sequence[State], scale: float, size: int) -> tuple[Array, Array]:
    """Average a prior over states. Local precisions have heavy tails, so average variances."""
    values = np.array([term.precision(state) for state in states]) / (scale if term.scaled else 1)
    means = [np.zeros(size) if (mean := term.mean(state)) is None else mean for state in states]
    local = term.structure() is None and values.all()
    return 1 / np.mean(1 / values, axis=0) if local else values.mean(axis=0), np.mean(means, axis=0)
