"""The check loss and the shares of a table's responses, wherever its rows lie."""

from typing import Any

import numpy as np
import pandas as pd

from staqr.cluster.opening import opened
from staqr.errors import StaqrError, unknown
from staqr.model.outline import outline_of
from staqr.partitions.merging import count_rows
from staqr.partitions.sharded import is_sharded, nonempty, rowwise, summed
from staqr.results.criteria.observed import NO_ROWS, Bins, Observed, shares_of
from staqr.results.prediction.quantiles import Quantiles


def mean_loss(quantiles: Quantiles, data: Any) -> pd.Series:
    """Return the mean check loss at each level."""
    observed, predicted = _predicted(quantiles, data, "check_loss")
    sums = summed(Observed.summed_loss)(observed, predicted)
    return pd.Series(np.divide(*sums), quantiles.run.taus, name="loss")


def shares(quantiles: Quantiles, data: Any, along: str | None, count: int) -> pd.DataFrame:
    """Return the shares under the quantiles: overall, or in so many bins along a column."""
    (observed, predicted), bins = _predicted(quantiles, data, "calibration", along), None
    if along is not None:
        values = _known(observed, along)
        bins = Bins(along)
        if count_rows(values):
            bins = Bins.of(outline_of(values, [along])[along], count)
    return shares_of(summed(Observed.counts)(observed, predicted, bins))


@rowwise
def _known(observed: Observed, along: str) -> pd.DataFrame:
    return observed.rows[[along]].dropna()


def _predicted(
    quantiles: Quantiles, data: Any, user: str, along: str | None = None
) -> tuple[Observed, pd.DataFrame]:
    model = quantiles.model
    if data is None:
        model.require_rows(user)
    with opened(model.rows.data if data is None else data) as source:
        available = list(source.example.columns)
        columns = Observed.columns(model, available)
        if along is not None and along not in available:
            raise unknown("column", along, available)
        table = source.partitions(columns if along is None else [*columns, along])
    quantiles = quantiles.portable(means=True) if is_sharded(table) else quantiles
    observed = nonempty(Observed.among(table, quantiles.model))
    if observed is None or not count_rows(observed.rows):
        raise StaqrError(NO_ROWS)
    return observed, rowwise(Quantiles.predicted)(quantiles, observed.rows)
