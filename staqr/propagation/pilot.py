"""Normal stand-ins for the priors that only a chain can fit, from a short run of one."""

from collections.abc import Sequence

import numpy as np

from staqr.model.model import Model
from staqr.numerics.design import Design
from staqr.numerics.jit import Array
from staqr.propagation.prior import StandIns
from staqr.sampler.level import Level
from staqr.sampler.problem import Problem
from staqr.sampler.run import Schedule
from staqr.sampler.state import Chain, ChainState
from staqr.sampler.sweep import Sweep
from staqr.terms.contract import State, Term

_WARMUP, _KEPT, _THIN = 100, 32, 4
_ABSENT = 1e8  # times the data's precision: that of a coefficient which is never in the model

Visited = tuple[tuple[State, ...], ...]


def run_pilot(
    model: Model, level: Level, chosen: Sequence[int], schedule: Schedule
) -> tuple[StandIns, Visited]:
    """Run one short chain; return stand-ins for the ``chosen`` terms, and the states visited."""
    problem = Problem.of(model, [level], schedule.moves, schedule.cholesky)
    first = ChainState.first(problem, level, schedule.seed, schedule.chains)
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
