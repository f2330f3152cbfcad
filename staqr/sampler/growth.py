"""How much longer an automatic run should go on."""

import numpy as np

from staqr.numerics.jit import Array
from staqr.posterior import constants as thresholds
from staqr.posterior.convergence import worst
from staqr.posterior.run import Run
from staqr.sampler.constants import Constants


def growth_needed(run: Run, constants: Constants) -> Array:
    """Say by what factor each quantile's chains should grow: 1 if they have converged or cannot."""
    sweeps, most = run.length * run.thins, constants.most_sweeps * run.schedule.thin
    ess, rhat = worst(run.diagnoses)
    # Both 1 / ESS and R-hat - 1 fall like 1 / draws.
    factors = np.maximum(thresholds.LEAST_ESS / ess, (rhat - 1) / (thresholds.MOST_RHAT - 1))
    divisor, multiple = constants.hopeless
    hopeless = (sweeps >= most / divisor) & (sweeps * factors > multiple * most)
    limited = np.minimum(np.clip(factors, *constants.growth_range), np.maximum(most / sweeps, 1.0))
    return np.asarray(np.where((factors <= 1) | hopeless, 1.0, limited))


def cheapest_growth(run: Run, needed: Array, constants: Constants) -> tuple[float, Array]:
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
