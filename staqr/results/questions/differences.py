"""Differences of fitted quantiles: between two sets of rows, between two taus, and as slopes."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from staqr.errors import StaqrError, collecting, counted, listing, require_flag, unknown, warn
from staqr.model.formula.frame import as_table
from staqr.model.model import Model
from staqr.model.responses.observations import robust_spread
from staqr.numerics.jit import Array
from staqr.results.prediction.predictor import Predictor, tails
from staqr.results.prediction.quantiles import Quantiles
from staqr.results.prediction.rows import Rows
from staqr.results.prediction.support import has_edge, within
from staqr.results.prediction.units import Unit
from staqr.results.questions import constants
from staqr.results.questions.charts import is_quantity
from staqr.results.tables.robust import coefficient_draws
from staqr.results.tables.summary import coefficient_names, statistics, tau_position
from staqr.terms.columns import label, numeric
from staqr.terms.dates import is_time, like

_COLUMNS = ["mean", "sd", "lower", "upper"]


def contrast(
    quantiles: Quantiles, a: Any, b: Any, average: bool, ratio: bool, probability: float
) -> pd.DataFrame:
    """Pair the rows of two tables by position. A single row is paired with all the other's."""
    require_flag("ratio", ratio)
    model = quantiles.model
    if ratio and model.response.latent and not quantiles.as_probability:
        raise StaqrError(
            "A ratio of latent quantiles means nothing. For one of probabilities, set "
            "back_transform=True."
        )
    if ratio and not quantiles.unit.steps and (unit := Unit.nearest(model)).steps:
        warn(
            f"This is a ratio of {model.outcome}. For one of {unit.name}, set back_transform=True."
        )
    tables = [as_table(a), as_table(b)]
    longer = max(tables, key=len)
    if any(len(table) not in (1, len(longer)) for table in tables):
        raise StaqrError(
            f"a has {counted(len(tables[0]), 'row')} and b has {len(tables[1]):,}. They are "
            "compared row by row, so give as many of each, or a single row of one."
        )
    sides = [quantiles.rows(table).repeated(longer.index) for table in tables]
    first, second = (side.only(sides[0].complete & sides[1].complete) for side in sides)
    weighted = (t for t in tables if model.response.weights in t and len(t) == len(longer))
    shares = _averaging(model, next(weighted, longer), first, average)
    if not len(first.frame):
        return _tabulated([], first, quantiles, shares, probability)
    for term in model.groups if quantiles.groups == "fitted" else ():
        unseen = ~(term.is_known(first.frame) | term.is_known(second.frame))
        labels = [list(map(label, side.frame[term.group][unseen])) for side in (first, second)]
        if labels[0] != labels[1]:
            raise StaqrError(
                f"{term.name}: a and b name different groups that the fit has not seen. Use "
                "groups='new' for the same new individual, or 'marginal' for all."
            )
    pair = quantiles.at(first.frame), quantiles.at(second.frame)
    means = [within(side.support, side.linear_mean()) for side in pair]
    if not model.response.latent and (count := _n_crossing(np.array(means), model.response.unit)):
        warn(
            f"The fitted levels cross in {counted(count, 'row')}. A contrast takes each level as "
            "it was fitted, so there it differs from that of predict, which sorts them."
        )
    if quantiles.as_probability:
        parts = _of_probabilities(quantiles, *pair, None if ratio else np.ones(len(first.frame)))
    else:
        parts = _ratios(*pair) if ratio else _differences(*pair, np.ones(len(first.frame)), shares)
    return _tabulated(parts, first, quantiles, shares, probability)


def _n_crossing(means: Array, unit: float) -> int:
    """Count the rows of (side, row, tau) in which sorting would move a quantile noticeably."""
    return int((abs(np.sort(means) - means) > constants.CROSSING * unit).any(axis=(0, 2)).sum())


def _differences(
    first: Predictor, second: Predictor, factors: Array, shares: Array | None
) -> Iterable[Array]:
    """Yield draws of each row's difference times its factor.

    If only their weighted sum is wanted and it is linear, no row needs draws of its own: the sum
    comes in one piece, without the axis of rows.
    """
    if shares is not None and first.linear:
        yield first.summed(factors * shares) - second.summed(factors * shares)
        return
    for (rows, upper), (_, lower) in zip(first.chunks(), second.chunks(), strict=True):
        yield (upper - lower) * factors[rows, None, None]


def _of_probabilities(
    quantiles: Quantiles, first: Predictor, second: Predictor, factors: Array | None
) -> Iterable[Array]:
    """Yield draws of each difference times its factor, or without factors of each ratio.

    Each level has draws of it under its working likelihood. They are moved to the estimate that
    ``predict_proba`` gives from all levels.
    """
    response, means = quantiles.model.response, (first.mean(), second.mean())
    pairs = zip(quantiles.chances(first), quantiles.chances(second), strict=True)
    for (rows, upper), (_, lower) in pairs:
        high, low = (
            response.probability(draws.mean(axis=2), mean[rows], quantiles.taus)[:, None, None]
            for draws, mean in zip((upper, lower), means, strict=True)
        )
        if factors is None:
            yield (draws := upper / lower) / draws.mean(axis=2, keepdims=True) * high / low
        else:
            deviations = (draws := upper - lower) - draws.mean(axis=2, keepdims=True)
            yield (high - low + deviations) * factors[rows, None, None]


def _ratios(first: Predictor, second: Predictor) -> Iterable[Array]:
    unsure = 0
    for (_, upper), (_, lower) in zip(first.chunks(), second.chunks(), strict=True):
        if not (lower.all() or has_edge(second.support)):
            raise StaqrError("Some draws of the quantiles of b are zero. Use a difference.")
        unsure += int((lower.min(axis=2) * lower.max(axis=2) <= 0).any(axis=1).sum())
        yield upper / np.where(lower == 0, np.nan, lower)  # an edge at zero spoils no other tau
    if unsure:
        warn(
            f"In {counted(unsure, 'row')} a quantile of b may be zero, so the ratio has no "
            "reliable mean or bounds. Use a difference."
        )


def _averaging(model: Model, table: pd.DataFrame, rows: Rows, average: bool) -> Array | None:
    """Return the complete rows' shares of an average: by the fit's weights, if they are there."""
    require_flag("average", average)
    if not average:
        return None
    case_weights = None
    if model.response.weights in table:
        case_weights = model.response.weights_of(table[rows.complete])
    case_weights = np.ones(len(rows.frame)) if case_weights is None else case_weights
    if not case_weights.any():
        raise StaqrError("There are no complete rows, with a weight above zero, to average over.")
    return np.asarray(case_weights / case_weights.sum())


def _tabulated(
    parts: Iterable[Array],
    rows: Rows,
    quantiles: Quantiles,
    shares: Array | None,
    probability: float,
) -> pd.DataFrame:
    """Summarise chunks of draws, as (row, tau, draw): for each row, or averaged over them."""
    ends, run = tails(probability), quantiles.run
    if shares is not None:
        total, done = np.zeros(()), 0
        for part in parts:
            part_shares = shares[done : (done := done + len(part))]
            total = total + (part if part.ndim == 2 else np.tensordot(part_shares, part, 1))
        if quantiles.as_probability:
            return pd.DataFrame([_summary(_pooled(total), ends)], ["average"], _COLUMNS)
        return pd.DataFrame(_summary(total, ends), run.taus, _COLUMNS)
    if quantiles.as_probability:
        summaries = [_summary(_pooled(part), ends) for part in parts]
        values = rows.spread(np.concatenate(summaries) if summaries else None, len(_COLUMNS))
        return pd.DataFrame(values, rows.index, _COLUMNS)
    summaries = [_summary(part, ends) for part in parts]
    by_row = np.concatenate(summaries) if summaries else None
    values = rows.spread(by_row, len(run.fits), len(_COLUMNS))
    index = pd.MultiIndex.from_product([run.taus, rows.index.to_flat_index()], names=["tau", "row"])
    return pd.DataFrame(values.swapaxes(0, 1).reshape(-1, len(_COLUMNS)), index, _COLUMNS)


def _pooled(draws: Array) -> Array:
    """Average the levels' sorted draws. They were drawn apart, but their estimates err together."""
    return np.asarray(np.sort(draws).mean(axis=-2))


def between_taus(
    quantiles: Quantiles, low: float, high: float, data: Any, probability: float
) -> pd.DataFrame:
    """Take each coefficient, or each row's quantile, at one tau less that at another."""
    model, run, ends = quantiles.model, quantiles.run, tails(probability)
    lower, upper = tau_position(run, low), tau_position(run, high)
    if lower == upper:
        raise StaqrError("compare_levels needs two different levels.")
    require_joint(quantiles, [lower, upper], by_row=data is not None)
    if data is None:
        if quantiles.unit.steps or (quantiles.groups == "marginal" and model.groups):
            raise StaqrError("Coefficients are neither back-transformed nor marginal. Pass data.")
        draws = coefficient_draws(model, run)
        index = pd.Index(coefficient_names(model, run), name="parameter")
        return pd.DataFrame(_summary((draws[:, upper] - draws[:, lower]).T, ends), index, _COLUMNS)
    rows = quantiles.rows(data)
    chunks = quantiles.at(rows.frame).chunks() if len(rows.frame) else ()
    summaries = [_summary(draws[:, upper] - draws[:, lower], ends) for _, draws in chunks]
    values = rows.spread(np.concatenate(summaries) if summaries else None, len(_COLUMNS))
    return pd.DataFrame(values, rows.index, _COLUMNS)


def require_joint(quantiles: Quantiles, positions: list[int], by_row: bool) -> None:
    """Refuse taus whose draws are independent, since their estimates are not."""
    model, run = quantiles.model, quantiles.run
    if not run.sandwiches:
        cure = "Fit again with the default scale."
        raise StaqrError(
            "The levels of this fit were drawn apart, so the draws do not show how their estimates "
            "move together. "
            + ("A binary response has no joint draws." if model.response.latent else cure)
        )
    if by_row and quantiles.groups == "new" and model.groups and set(positions) & set(run.chained):
        raise StaqrError(
            "Chains draw a different new individual at each level. Use groups='population' or "
            "'marginal'."
        )
    held = np.any([run.whitenings[k].held for k in positions], axis=0)
    ends = np.cumsum(model.sizes)
    parts = zip(model.terms, np.split(held, ends[:-1]), strict=True)
    if apart := [term.name for term, zeros in parts if zeros.any() and (by_row or term.tabulated)]:
        warn(
            f"What is exactly zero in some draws of {listing(apart)} is drawn apart at each level, "
            "so its differences have intervals that are wider than they need be."
        )


def _summary(draws: Array, ends: list[float]) -> Array:
    """Replace the last axis, of draws, by one of ``_COLUMNS``."""
    return np.stack(statistics(draws, ends, -1), axis=-1)


def slopes(
    quantiles: Quantiles, column: str, data: Any, average: bool, probability: float
) -> pd.DataFrame:
    """Take central differences, through every term and expression that reads the column."""
    model = quantiles.model
    if not isinstance(column, str) or column not in model.predictors:
        raise unknown("column of the model", column, model.predictors)
    if not is_quantity(model, column):
        raise StaqrError(f"{column} holds labels, which have no slope. Use contrast.")
    if quantiles.as_probability and model.response.stepped and len(quantiles.taus) > 1:
        raise StaqrError("The probabilities of this fit move in steps. Use contrast, or staqr.fit.")
    rows = quantiles.rows(data)
    shares = _averaging(model, model.rows.data if data is None else as_table(data), rows, average)
    if not len(rows.frame):
        return _tabulated([], rows, quantiles, shares, probability)
    quantiles.at(rows.frame)  # raises these rows' warnings once; the shifted rows' are muted
    steps = constants.SLOPE_STEP, constants.COARSE_STEPS * constants.SLOPE_STEP
    with collecting():
        fine, coarse = (_around(quantiles, rows.data, column, step) for step in steps)
    near, far = (
        np.abs(upper.linear_mean() - lower.linear_mean()) * factors[:, None]
        for upper, lower, factors in (fine, coarse)
    )
    # As the step shrinks, the quotient grows without end at a jump and at the zero of a root.
    steep = near * _spread(model, column) > constants.STEEP_SLOPE * model.response.unit
    if (endless := (steep & (near > constants.ENDLESS_GROWTH * far)).any(axis=1)).any():
        raise StaqrError(
            f"The quantiles jump, or rise vertically, at the value of {column} in row "
            f"{rows.data.index[endless][0]}. Leave such rows out, or use contrast."
        )
    parts = (
        _of_probabilities(quantiles, *fine)
        if quantiles.as_probability
        else _differences(*fine, shares)
    )
    return _tabulated(parts, rows, quantiles, shares, probability)


def _spread(model: Model, column: str) -> float:
    return robust_spread(numeric(model.outline, column, "slopes")) or 1.0


def _around(
    quantiles: Quantiles, data: pd.DataFrame, column: str, step: float
) -> tuple[Predictor, Predictor, Array]:
    """Predict just above and below each row, and give the reciprocals of those distances.

    At an end of the fitted range, only the step inwards is made.
    """
    model = quantiles.model
    x, fitted = numeric(data, column, "slopes"), numeric(model.outline, column, "slopes")
    steps = np.full(len(x), step * _spread(model, column))
    if fitted.min() > 0 and not is_time(data[column]):  # as a logarithm needs
        steps = np.where(x > 0, np.minimum(steps, 100 * step * x), steps)
    inside = (fitted.min() <= x) & (x <= fitted.max()) & (np.ptp(fitted) > 0)
    tables = []
    for moved in (x + steps, x - steps):
        moved = np.where(inside, np.clip(moved, fitted.min(), fitted.max()), moved)
        tables.append(data.assign(**{column: like(moved, data[column])}))
    distances = np.subtract(*(numeric(table, column, "slopes") for table in tables))
    upper, lower = (quantiles.at(model.recipe.apply(table)[0]) for table in tables)
    return upper, lower, 1 / distances
