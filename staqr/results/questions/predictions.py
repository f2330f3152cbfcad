"""Predictions as tables, draws and probabilities, for rows in memory or in a Dask DataFrame."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import pandas as pd

from staqr.errors import StaqrError
from staqr.model.formula.frame import is_lazy
from staqr.results.prediction.quantiles import Quantiles
from staqr.runtime.memory import available_bytes

if TYPE_CHECKING:
    import xarray

T = TypeVar("T")


def ask(
    question: Callable[[Quantiles, Any], T],
    quantiles: Quantiles,
    data: Any,
    *,
    means: bool = False,
    whole_fit: bool = False,
) -> T:
    """Answer for a table at once, or lazily for each partition of a Dask DataFrame.

    Workers get the draws, or just their ``means``, unless the question needs the ``whole_fit``.
    """
    if not is_lazy(data):
        return question(quantiles, data)
    from staqr.cluster.table import lazily

    sent = quantiles if whole_fit else quantiles.portable(means=means)
    answer: T = lazily(data, partial(question, sent))
    return answer


def labelled_draws(quantiles: Quantiles, data: Any) -> "xarray.DataArray":
    """Return the draws of each quantile as (chain, draw, tau, row)."""
    import xarray

    rows, shape = quantiles.rows(data), quantiles.run.draws["scale"].shape
    if (size := 8 * np.prod(shape, dtype=float) * len(rows.index)) > available_bytes() / 2:
        raise StaqrError(
            f"The draws of {len(rows.index):,} rows take {size / 1e9:,.1f} GB, more than half "
            "of the free memory. Ask for a part of the rows at a time."
        )
    values, places = np.full((*shape, len(rows.index)), np.nan), np.flatnonzero(rows.complete)
    for part, draws in quantiles.at(rows.frame).chunks() if len(places) else ():
        values[..., places[part]] = draws.T.reshape(*shape, -1)
    labels = [range(shape[0]), range(shape[1]), quantiles.run.taus, rows.index.to_flat_index()]
    coordinates = zip(("chain", "draw", "tau", "row"), map(np.asarray, labels), strict=True)
    return xarray.DataArray(values, list(coordinates), name=quantiles.unit.name)


def probabilities(quantiles: Quantiles, data: Any) -> pd.Series:
    """Return each row's probability that a binary response is 1."""
    if not quantiles.model.response.latent:
        raise StaqrError("predict_proba needs a binary response. Use predict.")
    return ask(Quantiles.probabilities, quantiles, data)
