"""The calibrated working likelihood at each level.

The posterior variance equals the sampling variance when row ``i`` has the scale
``tau (1 - tau) / f_i``, with ``f_i`` the density of its response at the quantile. That density is
estimated as ``f / spread_i`` from one pilot fit at the median. ``docs/calibration.md`` has the
reasons for the two corrections below, and what they do to coverage.
"""

from collections.abc import Sequence

import numpy as np

from staqr.calibration.pilot import run_pilot
from staqr.calibration.sparsity import sparsity
from staqr.calibration.spread import local_spread
from staqr.errors import collecting, listing, warn
from staqr.model.model import Model
from staqr.numerics.jit import Array
from staqr.numerics.variates import Random
from staqr.sampler.level import Level
from staqr.sampler.run import Schedule
from staqr.sampler.workers import one_blas_thread

_INWARD_ROWS = 0.2  # on each side for each effective parameter, against the mean's outward bias
_PENALISED = 0.8  # of the scale, because a learned penalty adds its own allowance for bias
_FEWEST_TAIL_ROWS = 5
_LEAST_SPARSITY = 0.02  # of that at the widest bandwidth; an atom has no density to match


def calibrated_levels(
    model: Model, taus: Sequence[float], schedule: Schedule, progress: bool
) -> list[Level]:
    """Run the pilot and return the likelihood at each level."""
    values, rows = model.response.values, len(model.data)
    if thin := [tau for tau in taus if rows * min(tau, 1 - tau) < _FEWEST_TAIL_ROWS]:
        warn(
            f"With {rows:,} rows, fewer than {_FEWEST_TAIL_ROWS} are expected beyond tau = "
            f"{listing(thin)}: too few to estimate that quantile or its interval well. Use a level "
            "nearer the median."
        )
    prior = (0.001, 0.001 * model.response.unit)
    with one_blas_thread, collecting():  # whatever the pilot has to say, the main run says again
        pilot = run_pilot(model, Level(0.5, np.ones(rows), None, prior), schedule, progress)
        residuals = values - pilot.left_out + _rounding_errors(values, schedule.seed)
        spread = local_spread(model, pilot.fitted, residuals, schedule, progress)
    standard, rates = np.sort(residuals / spread), 1 / spread

    penalised = any(term.start(Random.seeded(0)) for term in model.terms)
    extra, levels = _INWARD_ROWS * pilot.parameters, []
    for tau in taus:
        working = (rows * tau + extra) / (rows + 2 * extra)
        least = _LEAST_SPARSITY * np.abs(standard).mean()
        scale = working * (1 - working) * max(sparsity(standard, working), least)
        levels.append(Level(tau, rates, scale * (_PENALISED if penalised else 1.0), None, working))
    return levels


def _rounding_errors(values: Array, seed: int) -> Array:
    """Spread tied values evenly up to their nearest neighbour, as if they had been rounded.

    Only the pilot's residuals get these, so that they have a density. The response is untouched.
    """
    distinct, position, counts = np.unique(values, return_inverse=True, return_counts=True)
    gaps = np.diff(distinct, prepend=-np.inf, append=np.inf)
    widths = np.minimum(gaps[:-1], gaps[1:]) * (counts > 1)
    return np.asarray(
        widths[position] * np.random.default_rng(seed).uniform(-0.5, 0.5, len(values))
    )
