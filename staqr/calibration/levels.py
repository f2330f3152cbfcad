"""The calibrated working likelihood at each level.

The posterior variance equals the sampling variance when row ``i`` has the scale
``tau (1 - tau) / f_i``, with ``f_i`` the density of its response at the quantile. That density is
estimated as ``f / spread_i`` from one pilot fit at the median. ``docs/calibration.md`` has the
reasons for the corrections below, and what they do to coverage.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from staqr.calibration.pilot import Pilot, run_pilot
from staqr.calibration.sparsity import sparsity
from staqr.calibration.spread import local_spread
from staqr.errors import collecting, listing, warn
from staqr.model.identifiability import undetermined
from staqr.model.model import Model
from staqr.model.response import Response, robust_spread
from staqr.numerics.jit import Array
from staqr.numerics.laplace import impute
from staqr.numerics.variates import Random
from staqr.sampler.level import Level
from staqr.sampler.run import Schedule
from staqr.sampler.workers import one_blas_thread

_INWARD_ROWS = 0.05  # on each side for each effective parameter, against the mean's outward bias
_LEAST_FACTOR = 0.77  # on the scale; a learned penalty adds its own allowance for bias
_FEWEST_TAIL_ROWS = 5
# Rows whose quantile is censored pull it outwards. Together they count as so many rows: enough to
# keep the posterior proper, and no more for large data.
_UNSEEN_ROWS = 0.001
_LEAST_SPARSITY = 0.02  # of the residuals' spread; an atom has no density to match


def calibrated_levels(
    model: Model, taus: Sequence[float], schedule: Schedule, progress: bool
) -> list[Level]:
    """Run the pilot and return the likelihood at each level."""
    response, rows = model.response, len(model.data)
    with one_blas_thread, collecting():  # whatever the pilot has to say, the main run says again
        prior = response.vague_scale_prior
        tamed = model.with_response(replace(response, values=response.tamed()))
        pilot = run_pilot(tamed, Level(0.5, np.ones(rows), None, prior), schedule, progress)
        residuals = _residuals(response, pilot, schedule.seed)
        spread = local_spread(model, pilot.fitted, residuals, schedule, progress)
    standard, rates = residuals / spread, 1 / spread
    penalised = any(term.start(Random.seeded(0)) for term in model.terms)
    extra, least = _INWARD_ROWS * pilot.parameters, _LEAST_SPARSITY * robust_spread(standard)

    levels, thin = [], []
    for tau in taus:
        working = (response.count * tau + extra) / (response.count + 2 * extra)
        seen = np.ones(rows, dtype=bool)
        if response.limits is not None:
            quantile = pilot.left_out + spread * np.quantile(standard, working)
            seen = (response.limits[0] < quantile) & (quantile < response.limits[1])
            if names := undetermined(model.terms, model.designs, seen):
                warn(
                    f"At tau = {tau} the rows whose quantile is not censored cannot tell apart "
                    f"{listing(names, 12)}. A prediction beyond the limit says only that it is so."
                )
        if seen.sum() * min(tau, 1 - tau) < _FEWEST_TAIL_ROWS:
            thin.append(tau)
        used = seen if seen.sum() >= 10 else slice(None)
        weights = None if response.weights is None else response.weights[used]
        reciprocal_density = max(sparsity(standard[used], working, weights), least)
        # With few rows in the tail for each parameter, the posterior overstates the error.
        tail = response.count * min(tau, 1 - tau)
        factor = (
            _LEAST_FACTOR if penalised else max(tail / (tail + pilot.parameters), _LEAST_FACTOR)
        )
        scale = factor * working * (1 - working) * reciprocal_density
        own = rates if seen.all() else rates * np.where(seen, 1.0, _UNSEEN_ROWS / (~seen).sum())
        levels.append(Level(tau, own, scale, None, working))
    if thin:
        warn(
            f"Fewer than {_FEWEST_TAIL_ROWS} of the {rows:,} rows can be seen beyond the quantile "
            f"at tau = {listing(thin)}: too few to estimate it or its interval well."
        )
    return levels


def _residuals(response: Response, pilot: Pilot, seed: int) -> Array:
    """Return the pilot's held-out residuals, drawing those of censored rows from its likelihood."""
    residuals = response.values - pilot.left_out
    residuals += _rounding_errors(response.values, seed) * (response.sides == 0)
    if response.sides.any():
        ones, scale = np.ones(len(residuals)), pilot.run.draws["scale"].mean()
        impute(Random.seeded(seed).stream, response.sides, ones, scale, 0.5, 0 * ones, residuals)
    return np.asarray(residuals)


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
