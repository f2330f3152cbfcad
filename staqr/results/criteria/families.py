"""The family of a fit's predictive distributions, learned from rows that it has not seen."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from staqr.distribution import constants
from staqr.distribution.family import Evidence, Family
from staqr.errors import collecting
from staqr.model.model import Model
from staqr.model.responses.observations import Observations
from staqr.numerics.jit import Array
from staqr.partitions.sharded import NUMBER, summed
from staqr.posterior.quantile import Cavities
from staqr.posterior.run import Run
from staqr.results.criteria.likelihood import LeftOut
from staqr.results.prediction.quantiles import Quantiles
from staqr.results.prediction.support import support_of
from staqr.results.prediction.units import Unit

FEWEST_LEVELS = 3


def available(model: Model, run: Run) -> bool:
    """Tell whether a fit has distributions. One of rows elsewhere may have been saved without."""
    lost = run.recorded is not None and run.recorded.family is None
    return len(run.fits) >= FEWEST_LEVELS and not (model.response.latent or lost)


def within_groups(model: Model, run: Run) -> Family:
    """Return the family for rows of known groups, or of a model without any."""
    if run.recorded and run.recorded.family:
        return run.recorded.family
    return _learned(model, run, left_out(model, run))


def over_groups(quantiles: Quantiles) -> Family:
    """Return the family around marginal quantiles, in which no row has much of a share."""
    marginal, model = replace(quantiles, groups="marginal"), quantiles.model
    model.require_rows("A new individual's distribution", "Use groups='population'.")
    rows = _of_fitted_rows(marginal, marginal.at(model.rows.frame).mean())
    return _learned(model, quantiles.run, rows)


def left_out(model: Model, run: Run) -> Evidence:
    """Gather a sample of the rows, wherever they lie, each with the quantiles fitted without it."""
    if not run.cavities:
        with collecting():  # a few unreliable rows hardly move a shape that all of them share
            predicted = model.rows.observed.values[:, None] - LeftOut.of(model, run).residual
        return _of_fitted_rows(Quantiles.of(model, run, "fitted"), predicted)
    by_tau = map(LeftOut.by_cavities, run.likelihoods, run.cavities)
    share, outer = constants.MOST_ROWS / model.n_rows, (run.cavities[0], run.cavities[-1])
    parts = _sampled(share, model.rows.observed, *outer, *by_tau)
    rows = Evidence(*map(np.concatenate, zip(*parts, strict=True)))
    return rows._replace(quantiles=run.rearranged(rows.quantiles))


def _of_fitted_rows(quantiles: Quantiles, predicted: Array) -> Evidence:
    model, observed = quantiles.model, quantiles.model.rows.observed
    chosen = _chosen(model.n_rows, constants.MOST_ROWS / model.n_rows)
    weights, predicted = (
        observed.weighted(np.ones(model.n_rows)),
        quantiles.run.rearranged(predicted),
    )
    errors = quantiles.at(model.rows.frame[chosen]).outer_errors()
    values, sides = observed.values[chosen], observed.sides[chosen]
    return Evidence(values, sides, weights[chosen], predicted[chosen], errors)


def _learned(model: Model, run: Run, rows: Evidence) -> Family:
    support, logarithm = support_of(model, run), math.isinf(Unit.nearest(model).power)
    edges = support.low, support.high
    return Family.of(rows, run.taus.to_numpy(), model.response.unit, edges, logarithm)


@summed
def _sampled(
    share: float, observed: Observations, first: Cavities, last: Cavities, *by_tau: LeftOut
) -> Sequence[Evidence]:
    """Pair the quantiles with what was ``observed``: a likelihood has stand-ins for dropouts."""
    quantiles = np.column_stack([each.observed.values - each.residual[:, 0] for each in by_tau])
    weights = observed.weighted(np.ones(len(quantiles)))
    errors = np.sqrt(np.column_stack([first.cavity_variance, last.cavity_variance]))
    rows = Evidence(observed.values, observed.sides, weights, quantiles, errors)
    return [rows.taken(_chosen(len(weights), share))]


def _chosen(count: int, share: float) -> Array:
    return np.random.default_rng(NUMBER.get() or 0).random(count) < share
