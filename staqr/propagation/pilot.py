"""Normal stand-ins for the priors that only a chain can fit, from a short run of one."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from staqr.model.model import Model
from staqr.numerics.design import Design
from staqr.numerics.jit import Array
from staqr.numerics.variates import Random
from staqr.posterior.level import Level
from staqr.posterior.run import Schedule
from staqr.propagation.evidence import Given, Sites
from staqr.propagation.prior import Prior, StandIns
from staqr.sampler.problem import Problem
from staqr.sampler.state import Chain, first_state
from staqr.sampler.sweep import Sweep
from staqr.terms.contract import State, Term

_WARMUP, _KEPT, _THIN, _STEPS = 100, 32, 4, 5
_ABSENT = 1e8  # times the data's precision: that of a coefficient which is never in the model

Visited = tuple[tuple[State, ...], ...]


def run_pilot(
    model: Model, level: Level, chosen: Sequence[int], schedule: Schedule
) -> tuple[StandIns, Visited]:
    """Run one short chain; return stand-ins for the ``chosen`` terms, and the states visited."""
    problem = Problem.of(model, [level], schedule.moves, schedule.cholesky)
    first = first_state(problem, level, schedule.seed, schedule.chains)
    chain = Chain(problem, 0, first, _WARMUP)
    visited: list[tuple[State, ...]] = []
    sweep, coefficients, scales = Sweep(chain), [], []
    while len(visited) < _KEPT:
        sweep()
        if chain.sweeps > _WARMUP and chain.sweeps % _THIN == 0:
            visited.append(tuple(chain.hyperparameters))
            coefficients.append([chain.parts[k].copy() for k in chosen])
            scales.append(chain.scale)
    stand_ins = {}
    for k, own in zip(chosen, zip(*coefficients, strict=True), strict=True):
        term, states = model.terms[k], [states[k] for states in visited]
        if term.gaussian:
            stand_ins[k] = _averaged(term, states, float(np.mean(scales)), len(own[0]))
        else:
            least = 1 / absent_precision(model.designs[k], model.response.unit)
            stand_ins[k] = 1 / np.maximum(np.mean(np.square(own), axis=0), least), 0 * own[0]
    return stand_ins, tuple(visited)


def run_on_sites(
    sites: Sites, prior: Prior, chosen: Sequence[int], scale: float, seed: int
) -> tuple[StandIns, Visited]:
    """Do the same without the rows, by a Gibbs chain whose likelihood is that of some sites.

    It draws the coefficients from their normal conditional, and then the ``chosen`` terms' states.
    """
    system, rng, visited = prior.system, Random.seeded(seed), list[tuple[State, ...]]()
    states = list(prior.states(prior.start))
    for sweep in range(1, _WARMUP + _KEPT * _THIN + 1):
        now = Prior(system, states)
        given = Given(sites, now, now.start)
        drawn = given.mean + given.normal.colour(rng.standard_normal((system.size, 1)))[:, 0]
        for k in chosen:
            term, own = system.terms[k], drawn[system.members[k].ranks]
            states[k] = term.update(_walked(term, states[k], own, rng), own, scale, rng)
        if sweep > _WARMUP and sweep % _THIN == 0:
            visited.append(tuple(states))
    return {
        k: _averaged(system.terms[k], [v[k] for v in visited], scale, len(system.members[k].ranks))
        for k in chosen
    }, tuple(visited)


def _walked(term: Term, state: State, coefficients: Array, rng: Random) -> State:
    """Move a term's log variances by Metropolis steps, given its coefficients."""
    structure = term.structure()
    pairs = (
        sparse.eye_array(len(coefficients), format="coo")
        if structure is None
        else structure.tocoo()
    )

    def density(at: State) -> float:
        own = coefficients if (mean := term.mean(at)) is None else coefficients - mean
        penalty = term.precision(at) @ (own[pairs.row] * own[pairs.col]) / 2
        return float(term.log_prior(at) + np.log([at[n] for n in term.variances]).sum() - penalty)

    step = 2.4 * np.sqrt(2 / len(coefficients))  # the root is a log variance's conditional spread
    for name in list(term.variances) * _STEPS:
        proposal = state | {name: state[name] * np.exp(step * rng.standard_normal())}
        if -rng.standard_exponential() < density(proposal) - density(state):
            state = proposal
    return dict(state)


def absent_precision(design: Design, unit: float) -> Array:
    """Return prior precisions that hold each of a design's coefficients at its prior mean."""
    squares = np.asarray((design.distinct() ** 2).mean(axis=0)) * len(design.index) / unit**2
    return np.asarray(_ABSENT * np.where(squares > 0, squares, 1.0))


def _averaged(term: Term, states: Sequence[State], scale: float, size: int) -> tuple[Array, Array]:
    """Average a prior over states. Local precisions have heavy tails, so average variances."""
    values = np.array([term.precision(state) for state in states]) / (scale if term.scaled else 1)
    means = [np.zeros(size) if (mean := term.mean(state)) is None else mean for state in states]
    local = term.structure() is None and values.all()
    return 1 / np.mean(1 / values, axis=0) if local else values.mean(axis=0), np.mean(means, axis=0)
