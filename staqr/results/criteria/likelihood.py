"""How well a model fits: by the working likelihood, and by the check loss of left-out rows."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from staqr.errors import StaqrError, warn
from staqr.model.model import Model
from staqr.model.response import Response
from staqr.numerics.jit import Array
from staqr.numerics.laplace import check_loss, log_survival
from staqr.numerics.tilted import log_masses
from staqr.partitions.tally import Moments
from staqr.posterior.level import Level
from staqr.posterior.run import Run
from staqr.results.prediction.predictor import Predictor

Sums = tuple[Moments, Array, Moments | None, Array]

FEWEST_DRAWS = 100
_RELIABLE_K = 0.7
_RELIABLE_WIDENING = 100.0  # of a fit's variance without its row, which then all but determines it


def scale_draws(run: Run) -> Array:
    """Return the scale as (tau, draw), in the order of a predictor's chunks."""
    return run.draws["scale"].reshape(-1, len(run.levels)).T


def log_likelihood(
    model: Model, run: Run, rows: slice | Array, predictor: Array, scale: Array
) -> Array:
    """Evaluate some rows' working likelihood at a predictor of shape (row, tau, draw)."""
    tau = np.column_stack([level.asymmetries[rows] for level in run.levels])[..., None]
    rates = np.column_stack([level.rates[rows] for level in run.levels])[..., None] / scale
    standard = (model.response.values[rows, None, None] - predictor) * rates
    result = np.log(tau * (1 - tau) * rates) - check_loss(standard, tau)
    above, below = model.response.sides[rows] > 0, model.response.sides[rows] < 0
    result[above] = log_survival(standard[above], tau[above])
    result[below] = log_survival(-standard[below], 1 - tau[below])
    weights = model.response.weights
    return np.asarray(result if weights is None else result * weights[rows, None, None])


def dic(model: Model, run: Run) -> pd.DataFrame:
    """Return twice the mean deviance less the deviance at the posterior mean, and its parts."""
    model.require_rows("dic", "Use loo().")
    scale = scale_draws(run)
    mean, at_mean = np.zeros((2, len(run.levels)))
    for rows, draws in Predictor.of(model, run, model.frame).chunks():
        mean -= 2 * log_likelihood(model, run, rows, draws, scale).mean(axis=2).sum(axis=0)
        centre = draws.mean(axis=2, keepdims=True), scale.mean(axis=1, keepdims=True)
        at_mean -= 2 * log_likelihood(model, run, rows, *centre).sum(axis=(0, 2))
    columns = {"dic": 2 * mean - at_mean, "deviance": mean, "p_dic": mean - at_mean}
    return pd.DataFrame(columns, index=run.taus)


@dataclass(frozen=True, eq=False)
class LeftOut:
    """What each row gets from the fit without it, as (row, tau).

    That is its log predictive density ``elpd`` and its quantile's ``residual``. ``within`` is the
    same density from the whole fit.
    """

    response: Response
    taus: pd.Index
    elpd: Array
    within: Array
    residual: Array
    unreliable: Array

    @classmethod
    def of(cls, model: Model, run: Run) -> "LeftOut":
        """Read the cavities where the fit has them, and else reweigh its draws."""
        if run.levels[0].surrogate is None:
            found = cls(model.response, run.taus, *_by_importance(model, run))
        else:
            found = cls.of_levels(model.response, run.taus, run.levels)
        _warn_if_unreliable(model, run, found.unreliable.sum(axis=0))
        return found

    @classmethod
    def of_levels(cls, response: Response, taus: pd.Index, levels: Sequence[Level]) -> "LeftOut":
        """Read the cavities."""
        return cls(response, taus, *np.stack([_by_cavities(response, v) for v in levels], axis=-1))

    def predicted(self) -> pd.DataFrame:
        """Return the quantiles, sorted in each row."""
        values = np.sort(self.response.values[:, None] - self.residual, axis=1)
        return pd.DataFrame(values, columns=self.taus)

    def losses(self) -> Array:
        """Return the check losses. Under censoring the quantile is moved inside the limits."""
        residual, values = self.residual, self.response.values[:, None]
        if self.response.limits is not None:
            residual = values - np.clip(values - residual, *self.response.limits[..., None])
        return check_loss(residual, self.taus.to_numpy())

    def sums(self) -> Sums:
        """Return what ``loo_table`` takes, which adds up over partitions."""
        losses = None if self.response.binary else Moments.of(self.losses(), self.response.weights)
        gains = (self.within - self.elpd).sum(axis=0)
        return Moments.of(self.elpd), gains, losses, self.unreliable.sum(axis=0)

    def table(self) -> pd.DataFrame:
        """Sum over the rows."""
        return loo_table(self.sums(), self.taus)


def loo(model: Model, run: Run) -> pd.DataFrame:
    """Return the table of leave-one-out estimates. A fit without its rows has recorded it."""
    if model.outline is None:
        return LeftOut.of(model, run).table()
    table = model.outline.left_out["loo"].set_axis(run.taus)
    _warn_if_unreliable(model, run, table["unreliable"])
    return table


def loo_table(sums: Sums, taus: pd.Index) -> pd.DataFrame:
    """Tabulate the sums of all rows."""
    elpd, gains, losses, unreliable = sums
    columns = {"elpd_loo": elpd.means * elpd.rows, "se": np.sqrt(elpd.squares), "p_loo": gains}
    columns |= {"loss": losses.means} if losses else {}
    return pd.DataFrame(columns | {"unreliable": unreliable.astype(np.int64)}, taus)


def _warn_if_unreliable(model: Model, run: Run, counts: Array) -> None:
    cause = f"have a Pareto k above {_RELIABLE_K}"
    cause = "all but determine their own fit" if run.levels[0].surrogate else cause
    if worst := int(counts.max()):
        warn(
            f"{worst:,} of {model.rows:,} rows {cause}, so their leave-one-out estimates "
            "are unreliable. Use staqr.cross_validate."
        )


def _by_importance(model: Model, run: Run) -> Array:
    """Use ArviZ's Pareto-smoothed importance sampling."""
    from arviz_stats.base import array_stats

    scale = scale_draws(run)
    if scale.shape[1] < FEWEST_DRAWS:
        raise StaqrError(
            f"Leave-one-out estimates need at least {FEWEST_DRAWS} draws. Use fit.extend()."
        )
    left_out, within, shapes, predicted = np.zeros((4, len(model.data), len(run.levels)))
    for rows, draws in Predictor.of(model, run, model.frame).chunks():
        values = log_likelihood(model, run, rows, draws, scale)
        weights = np.full(values.shape, -np.log(scale.shape[1]))
        within[rows] = logsumexp(values + weights, axis=2)
        # Where the lowest draws are tied, as under selection, there is no tail to smooth.
        tied = (values == values.min(axis=2, keepdims=True)).mean(axis=2) > 0.02
        weights[tied] = -values[tied] - logsumexp(-values[tied], axis=1, keepdims=True)
        if not tied.all():
            weights[~tied], shapes[rows][~tied] = array_stats.psislw(values[~tied])
        left_out[rows] = logsumexp(values + weights, axis=2)
        predicted[rows] = (np.exp(weights) * draws).sum(axis=2)
    residual = model.response.values[:, None] - predicted
    return np.stack([left_out, within, residual, shapes > _RELIABLE_K])


def _by_cavities(response: Response, level: Level) -> Array:
    found = level.surrogate
    assert found is not None
    widening = 1 + found.variance * found.weights
    residual = found.left_out - found.variance * found.slopes
    densities = [
        _log_predictive(response, level, found.left_out, found.variance),
        _log_predictive(response, level, residual, found.variance / widening),
    ]
    return np.stack([*densities, found.left_out, widening > _RELIABLE_WIDENING])


def _log_predictive(response: Response, level: Level, residual: Array, variance: Array) -> Array:
    """Average each row's likelihood over a normal predictor."""
    assert level.scale is not None
    ones, taus, masses = np.ones(len(residual)), level.asymmetries, np.empty(len(residual))
    shares = response.weighted(ones) / response.copied(ones)  # the weight of one copy
    log_masses(residual, variance, taus, shares / level.scale, response.sides, masses)
    constants = shares * np.log(taus * (1 - taus) / level.scale) * (response.sides == 0)
    return response.copied(masses + constants)
