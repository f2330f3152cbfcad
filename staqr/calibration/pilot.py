"""Short fits, and what each row's fitted value would be without that row."""

from dataclasses import dataclass, replace

import numpy as np

from staqr.model.model import Model
from staqr.numerics.jit import Array
from staqr.numerics.laplace import log_survival
from staqr.results.predictor import Predictor
from staqr.sampler.driver import Resources, sample
from staqr.sampler.level import Level
from staqr.sampler.run import Run, Schedule

_WARMUP, _DRAWS = 100, 200
_NEGLIGIBLE_LEVERAGE = 1e-3
_MOST_LEVERAGE = 0.9  # an estimate from few draws can pass 1, where the formula has a pole


@dataclass(frozen=True, eq=False)
class Pilot:
    """A short run, its fitted values with and without each row, and its effective parameters."""

    run: Run
    fitted: Array
    left_out: Array
    parameters: float


def run_pilot(model: Model, level: Level, schedule: Schedule, progress: bool) -> Pilot:
    """Run one short chain, and take each row out of its own fitted value.

    If the predictor is normal with variance ``v`` without the row, then adding the row moves its
    mean by ``v E[score]``. By Stein's lemma the row's leverage is ``h = -Cov(predictor, score)``,
    and ``v`` is the posterior variance over ``1 - h``. The score of the check loss is bounded, so
    unlike importance sampling this stays stable where a row has much influence.
    """
    short = replace(schedule, draws=_DRAWS, warmup=_WARMUP, chains=1, thin=1)
    run = sample(model, [level], short, Resources(1, None, progress))
    predictor = Predictor.of(model, run, model.frame)
    fitted, values = predictor.mean()[:, 0], model.response.values
    coefficients = sum(design.size for design in model.designs)
    if coefficients < _NEGLIGIBLE_LEVERAGE * len(values):
        return Pilot(run, fitted, fitted, coefficients)
    scale = run.draws["scale"].mean()
    rates = model.response.weighted(level.rates) / scale
    left_out, parameters = fitted.copy(), 0.0
    for rows, chunk in predictor.chunks():
        draws = chunk[:, 0] - fitted[rows, None]
        below = 1.0 * ((values - fitted)[rows, None] < draws)
        if (sides := model.response.sides[rows, None]).any():
            standard = ((values - fitted)[rows, None] - draws) * level.rates[rows, None] / scale
            below = np.where(sides == 0, below, _chance_below(standard, sides, level.tau))
        leverage = rates[rows] * (draws * below).mean(axis=1)
        variance = draws.var(axis=1) / (1 - np.minimum(leverage, _MOST_LEVERAGE))
        left_out[rows] -= variance * rates[rows] * (level.tau - below.mean(axis=1))
        parameters += leverage.sum()
    return Pilot(run, fitted, left_out, parameters)


def _chance_below(bound: Array, sides: Array, tau: float) -> Array:
    """Return the chance that a residual is negative, given that it lies beyond a standard bound."""
    level = np.where(sides > 0, tau, 1 - tau)
    same_sign = np.exp(np.log1p(-level) - log_survival(np.minimum(sides * bound, 0), level))
    return np.asarray(np.where(sides > 0, 1 - same_sign, same_sign))
