"""Where each response lies among its own fitted quantiles."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from staqr.errors import StaqrError, collecting, counted, warn
from staqr.model.formula.expression import columns_in
from staqr.model.formula.frame import Missing, as_table, select
from staqr.model.formula.matrix import finite, one_column
from staqr.numerics.jit import Array
from staqr.results.criteria import families
from staqr.results.prediction.quantiles import Quantiles
from staqr.results.questions import constants
from staqr.results.questions.distributions import Evaluated, Source, for_responses


def question(quantiles: Quantiles) -> Callable[[Quantiles, Any], pd.DataFrame]:
    """Check that a fit has percentiles, and return the function that finds those of some rows."""
    model, taus = quantiles.model, quantiles.taus
    if model.response.latent:
        raise StaqrError("A binary response has no percentile. Use predict_proba.")
    if len(taus) < 2:
        raise StaqrError(
            "A percentile lies between levels, and this fit has one. Fit several, such as "
            "tau=[0.03, 0.1, 0.25, 0.5, 0.75, 0.9, 0.97]."
        )
    source = Source.of(quantiles) if families.available(model, quantiles.run) else None
    return partial(_percentiles, source=source)


def _percentiles(quantiles: Quantiles, data: Any, source: Source | None) -> pd.DataFrame:
    """Read the rows' distributions; or without those, interpolate on the normal scale."""
    model, taus = quantiles.model, quantiles.taus
    if data is None:
        model.require_rows("percentile")
    table = model.rows.data if data is None else as_table(data)
    measured, known = select(table, needed := columns_in(model.left_side, table.columns))
    if not known.all():
        warn(
            f"The percentile is NaN for {counted(int((~known).sum()), 'row')} with missing values "
            f"in {Missing.of(table, needed)}."
        )
    rows = replace(quantiles, marginal_if_unseen=True).rows(data)
    rows = rows.only(rows.complete & known)
    scores = beyond = None
    if len(rows.frame):
        measured = measured[rows.complete[known]]
        values = one_column(model.left_side, measured, model.recipe.memory)
        values = finite(model.left_side, values, measured)
        _warn_of_censoring(quantiles, table[rows.complete], values)
        fitted = quantiles.run.rearranged(for_responses(quantiles).means(rows.frame))
        _warn_of_ties(quantiles, values, fitted)
        if source:
            with collecting():  # these rows have raised their warnings already
                evaluated = Evaluated.of(source, rows, quantiles.unit)
            scores = evaluated.middle_score(rows.spread(values))[rows.complete]
        else:
            scores = normal_scores(values, fitted, ndtri(taus), model.response.unit)
        beyond = (values < fitted[:, 0]) | (values > fitted[:, -1])
    z = rows.spread(scores)
    columns = {"percentile": 100 * ndtr(z), "z": z, "beyond": rows.spread(beyond) == 1}
    return pd.DataFrame(columns, rows.index)


def normal_scores(values: Array, fitted: Array, scores: Array, unit: float) -> Array:
    """Map each value through its row of sorted quantiles to the taus' ``scores``.

    Next to the outermost tau, a close one may all but cross it. So beyond it the slope is taken
    from a tau further in, and is at least a part of that over all taus.
    """
    last, count = len(scores) - 1, (fitted <= values[:, None]).sum(axis=1)
    lower = np.append(np.arange(-1, last).clip(0), 0)
    upper = np.append(np.arange(last + 1), last)
    upper[0] = min(np.searchsorted(scores, scores[0] + constants.TAIL_BASE), last)
    lower[-1] = max(np.searchsorted(scores, scores[-1] - constants.TAIL_BASE, side="right") - 1, 0)
    lower, upper, rows = lower[count], upper[count], np.arange(len(values))
    spans, reach = fitted[rows, upper] - fitted[rows, lower], scores[upper] - scores[lower]
    overall = np.where(_coincide(fitted, unit), unit, np.ptp(fitted, axis=1) / np.ptp(scores))
    slopes, beyond = spans / reach, (count == 0) | (count > last)
    slopes = np.where(beyond, np.maximum(slopes, constants.LEAST_TAIL_SLOPE * overall), slopes)
    start = (count - 1).clip(0)
    return np.asarray(scores[start] + (values - fitted[rows, start]) / slopes)


def _coincide(fitted: Array, unit: float) -> Array:
    return np.asarray(np.ptp(fitted, axis=1) < constants.COINCIDING * unit)


def _warn_of_ties(quantiles: Quantiles, values: Array, fitted: Array) -> None:
    model, atoms = quantiles.model, np.array(quantiles.run.atoms)
    if model.summary is None:
        observed = model.rows.observed
        distinct, counts = np.unique(observed.values[observed.exact], return_counts=True)
        atoms = distinct[counts > max(constants.ATOM_SHARE * model.n_rows, 2)]
    if count := int((np.isin(values, atoms) | _coincide(fitted, model.response.unit)).sum()):
        warn(
            f"In {counted(count, 'row')} the response or its quantiles are at a value that many "
            "rows share. That value takes up a range of percentiles, so the figure is only rough."
        )


def _warn_of_censoring(quantiles: Quantiles, table: pd.DataFrame, values: Array) -> None:
    response = replace(quantiles.model.response, weights=None, offset=None)
    if not set(response.columns) <= set(table):
        return
    if count := int((~response.read(pd.Series(values, table.index, name="y"), table).exact).sum()):
        warn(f"The percentile is only a bound for {counted(count, 'censored row')}.")
