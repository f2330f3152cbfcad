"""Differences of fitted quantiles: between two sets of rows, and between two levels."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from staqr.errors import StaqrError, counted, listing, require_flag, warn
from staqr.model.formula.frame import as_table
from staqr.model.model import Model
from staqr.numerics.jit import Array
from staqr.posterior.run import Run
from staqr.results.prediction.predictor import Predictor, tails
from staqr.results.prediction.quantiles import Quantiles
from staqr.results.prediction.rows import Rows
from staqr.results.prediction.units import Unit
from staqr.results.tables.robust import coefficient_draws
from staqr.results.tables.summary import coefficient_names, statistics, tau_position
from staqr.terms.columns import label

COLUMNS = ["mean", "sd", "lower", "upper"]


def contrast(
    quantiles: Quantiles, a: Any, b: Any, average: bool, ratio: bool, probability: float
) -> pd.DataFrame:
    """Pair the rows of two tables by position. A single row is paired with all the other's."""
    require_flag("ratio", ratio)
    model = quantiles.model
    if ratio and model.response.latent:
        raise StaqrError("A ratio of latent quantiles means nothing. Divide two predict_proba.")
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
    shares = averaging(model, next(weighted, longer), first, average)
    if not len(first.frame):
        return tabulated([], first, quantiles.run, shares, probability)
    for term in model.groups if quantiles.groups == "fitted" else ():
        unseen = ~(term.is_known(first.frame) | term.is_known(second.frame))
        labels = [list(map(label, side.frame[term.group][unseen])) for side in (first, second)]
        if labels[0] != labels[1]:
            raise StaqrError(
                f"{term.name}: a and b name different groups that the fit has not seen. Use "
                "groups='new' for the same new individual, or 'marginal' for all."
            )
    pair = quantiles.at(first.frame), quantiles.at(second.frame)
    parts = _ratios(*pair) if ratio else differences(*pair, np.ones(len(first.frame)), shares)
    return tabulated(parts, first, quantiles.run, shares, probability)


def differences(
    first: Predictor, second: Predictor, factors: Array, shares: Array | None
) -> Iterable[Array]:
    """Yield draws of each row's difference times its factor.

    If only their weighted sum is wanted and it is linear, no row needs draws of its own: the sum
    comes in one piece, without the axis of rows.
    """
    if shares is not None and first.transform is None:
        yield first.summed(factors * shares) - second.summed(factors * shares)
        return
    for (rows, upper), (_, lower) in zip(first.chunks(), second.chunks(), strict=True):
        yield (upper - lower) * factors[rows, None, None]


def _ratios(first: Predictor, second: Predictor) -> Iterable[Array]:
    unsure = 0
    for (_, upper), (_, lower) in zip(first.chunks(), second.chunks(), strict=True):
        if not lower.all():
            raise StaqrError("Some draws of the quantiles of b are zero. Use a difference.")
        unsure += int((lower.min(axis=2) * lower.max(axis=2) < 0).any(axis=1).sum())
        yield upper / lower
    if unsure:
        warn(
            f"In {counted(unsure, 'row')} a quantile of b may be zero, so the ratio has no "
            "reliable mean or bounds. Use a difference."
        )


def averaging(model: Model, table: pd.DataFrame, rows: Rows, average: bool) -> Array | None:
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


def tabulated(
    parts: Iterable[Array], rows: Rows, run: Run, shares: Array | None, probability: float
) -> pd.DataFrame:
    """Summarise chunks of draws, as (row, tau, draw): for each row, or averaged over them."""
    ends = tails(probability)
    if shares is not None:
        total, done = np.zeros(()), 0
        for part in parts:
            part_shares = shares[done : (done := done + len(part))]
            total = total + (part if part.ndim == 2 else np.tensordot(part_shares, part, 1))
        return pd.DataFrame(_summary(total, ends), run.taus, COLUMNS)
    summaries = [_summary(part, ends) for part in parts]
    by_row = np.concatenate(summaries) if summaries else None
    values = rows.spread(by_row, len(run.fits), len(COLUMNS))
    index = pd.MultiIndex.from_product([run.taus, rows.index.to_flat_index()], names=["tau", "row"])
    return pd.DataFrame(values.swapaxes(0, 1).reshape(-1, len(COLUMNS)), index, COLUMNS)


def between_taus(
    quantiles: Quantiles, low: float, high: float, data: Any, probability: float
) -> pd.DataFrame:
    """Take each coefficient, or each row's quantile, at one level less that at another."""
    model, run, ends = quantiles.model, quantiles.run, tails(probability)
    lower, upper = tau_position(run, low), tau_position(run, high)
    if lower == upper:
        raise StaqrError("compare_levels needs two different levels.")
    _require_joint(quantiles, [lower, upper], by_row=data is not None)
    if data is None:
        if quantiles.unit.steps or (quantiles.groups == "marginal" and model.groups):
            raise StaqrError("Coefficients are neither back-transformed nor marginal. Pass data.")
        draws = coefficient_draws(model, run)
        index = pd.Index(coefficient_names(model, run), name="parameter")
        return pd.DataFrame(_summary((draws[:, upper] - draws[:, lower]).T, ends), index, COLUMNS)
    rows = quantiles.rows(data)
    chunks = quantiles.at(rows.frame).chunks() if len(rows.frame) else ()
    summaries = [_summary(draws[:, upper] - draws[:, lower], ends) for _, draws in chunks]
    values = rows.spread(np.concatenate(summaries) if summaries else None, len(COLUMNS))
    return pd.DataFrame(values, rows.index, COLUMNS)


def _require_joint(quantiles: Quantiles, positions: list[int], by_row: bool) -> None:
    """Refuse levels whose draws are independent, since their estimates are not."""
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
    """Replace the last axis, of draws, by one of ``COLUMNS``."""
    return np.stack(statistics(draws, ends, -1), axis=-1)
