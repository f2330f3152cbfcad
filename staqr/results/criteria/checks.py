"""Predicted quantiles against responses, wherever the rows lie: check losses and shares."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from staqr.cluster.opening import opened
from staqr.errors import StaqrError, require_integer, unknown
from staqr.model.formula.expression import columns_in
from staqr.model.formula.frame import select
from staqr.model.formula.matrix import finite, one_column
from staqr.model.model import Model
from staqr.model.outline import outline_of
from staqr.model.responses.base import Response
from staqr.model.responses.learning import observe
from staqr.model.responses.observations import Observations
from staqr.model.times import as_fitted
from staqr.numerics.jit import Array
from staqr.partitions.merging import count_rows
from staqr.partitions.sharded import is_sharded, nonempty, rowwise, summed
from staqr.results.criteria.probabilities import by_tenths, event_counts, event_shares
from staqr.results.prediction.quantiles import Quantiles
from staqr.terms.columns import is_measured

NO_ROWS = "There are no complete rows to check."


@dataclass(frozen=True, eq=False)
class Observed:
    """Complete ``rows``, and what a ``response`` has ``observed`` in them."""

    rows: pd.DataFrame
    response: Response
    observed: Observations

    @classmethod
    def fitted(cls, model: Model) -> "Observed":
        """Read the fitted rows."""
        if (observed := cls.among(model.rows.data, model)) is None:
            raise StaqrError(NO_ROWS)
        return observed

    @staticmethod
    def columns(model: Model, available: Sequence[str]) -> list[str]:
        """Name the columns that a check needs. It does without the weights."""
        response = _response_for(model, available)
        needed = [*columns_in(model.left_side, available), *model.predictors, *response.columns]
        return list(dict.fromkeys(needed))

    @staticmethod
    @rowwise
    def among(table: pd.DataFrame, model: Model) -> "Observed | None":
        """Read the complete rows of a table, if it has any."""
        chosen, complete = select(table, Observed.columns(model, list(table.columns)))
        if not len(chosen := as_fitted(chosen, model.outline)):
            return None
        column = one_column(model.left_side, chosen, model.recipe.memory)
        if not model.response.latent:
            column = pd.Series(finite(model.left_side, column, chosen), chosen.index)
        column.name = model.outcome
        response = _response_for(model, list(table.columns))
        return Observed(table[complete], response, observe(response, column, chosen))

    @property
    def weights(self) -> Array:
        """Each row's case weight."""
        return self.observed.weighted(np.ones(len(self.rows)))

    def loss(self, predicted: pd.DataFrame, rows: Any = slice(None)) -> pd.Series:
        """Return the mean check loss at each tau, over some rows or all."""
        total, weight = self.summed_loss(predicted, rows)
        return pd.Series(total / weight, predicted.columns, name="loss")

    def summed_loss(self, predicted: pd.DataFrame, rows: Any = slice(None)) -> tuple[Array, float]:
        """Return the weighted sum of the check loss at each tau, and that of the weights."""
        taus = predicted.columns.to_numpy()
        losses = self.response.check_loss(self.observed, predicted.to_numpy(), taus)[rows]
        return self.weights[rows] @ losses, float(self.weights[rows].sum())

    def shares(self, predicted: pd.DataFrame, along: str | None = None) -> pd.DataFrame:
        """Count the responses under each quantile: overall, or in bins along a column."""
        bins = None if along is None else Bins.of(self.rows[along])
        return shares_of(self.counts(predicted, bins))

    def counts(self, predicted: pd.DataFrame, bins: "Bins | None") -> pd.DataFrame:
        """Return the sums that ``shares_of`` takes, which add up over partitions."""
        quantiles = predicted.to_numpy()
        codes, labels = np.zeros(len(quantiles), np.int64), pd.Index([])
        if bins is not None:
            codes, labels = bins.codes(self.rows[bins.name])
        counted = self.response.share_weights(self.observed, quantiles, codes)
        weights = self.weights[:, None] * counted
        below = weights * (self.observed.values[:, None] < quantiles)
        parts = {"below": below, "all": weights, "rows": counted}
        if bins is None:
            sums = {name: part.sum(axis=0) for name, part in parts.items()}
            return pd.DataFrame(sums, predicted.columns)
        sums = {
            name: np.ravel([np.bincount(codes + 1, at, len(labels) + 1)[1:] for at in part.T])
            for name, part in parts.items()
        }
        along = "tau_" if bins.name == "tau" else bins.name
        index = pd.MultiIndex.from_product([predicted.columns, labels], names=["tau", along])
        return pd.DataFrame(sums, index)

    def event_counts(self, probability: pd.Series, bins: "Bins | None") -> pd.DataFrame:
        """Do the same for a binary response: along a column, or by tenths of the probability."""
        chances, ones = probability.to_numpy(), self.response.reported(self.observed)
        codes, labels = by_tenths(chances) if bins is None else bins.codes(self.rows[bins.name])
        labels = labels if bins is None else labels.rename(bins.name)
        return event_counts(ones, chances, self.weights, codes, labels)


def _response_for(model: Model, available: Sequence[str]) -> Response:
    """Return the model's response, with the weights as they are, or without them if they lack."""
    weights = model.response.weights if model.response.weights in available else None
    return replace(model.response, weights=weights, sampling_factor=None)


def shares_of(counts: pd.DataFrame) -> pd.DataFrame:
    """Return the ``share`` of responses under each quantile, and the count of ``rows``."""
    sums = counts.query("rows >= 1")
    share = sums["below"] / sums["all"]
    return pd.DataFrame({"share": share, "rows": sums["rows"].astype(np.int64)})


@dataclass(frozen=True, eq=False)
class Bins:
    """A column's bins: one for each value, or else between ``cuts`` and named by their medians."""

    name: str
    cuts: pd.Index | None = None
    medians: pd.Index | None = None

    @classmethod
    def of(cls, values: pd.Series, count: int = 8) -> "Bins":
        """Make at most so many bins of numbers or dates, with about as many rows in each."""
        if not is_measured(values) or values.nunique() <= require_integer("bins", count, 1):
            return cls(str(values.name))
        codes, edges = pd.qcut(values, count, labels=False, retbins=True, duplicates="drop")
        medians = values.groupby(codes.to_numpy()).median()
        cuts = pd.Index(edges)[medians.index.astype(int)[1:]]
        return cls(str(values.name), cuts, pd.Index(medians))

    def codes(self, values: pd.Series) -> tuple[Array, pd.Index]:
        """Return each value's bin, or -1 if it is missing, and the bins' labels."""
        if self.cuts is None:
            codes, labels = pd.factorize(values, sort=True)
            return codes, labels
        codes, known = np.full(len(values), -1), values.notna().to_numpy()
        codes[known] = self.cuts.searchsorted(values[known])
        return codes, self.medians


def mean_loss(quantiles: Quantiles, data: Any) -> pd.Series:
    """Return the mean check loss at each tau."""
    observed, quantiles = _opened(quantiles, data, "check_loss")
    predicted = rowwise(Quantiles.predicted)(quantiles, observed.rows)
    sums = summed(Observed.summed_loss)(observed, predicted)
    return pd.Series(np.divide(*sums), quantiles.run.taus, name="loss")


def shares(quantiles: Quantiles, data: Any, along: str | None, count: int) -> pd.DataFrame:
    """Return the shares under the quantiles: overall, or in so many bins along a column."""
    (observed, quantiles), bins = _opened(quantiles, data, "calibration", along), None
    if along is not None:
        values = _known(observed, along)
        bins = Bins(along)
        if count_rows(values):
            bins = Bins.of(outline_of(values, [along])[along], count)
    if quantiles.model.response.latent:
        probability = rowwise(Quantiles.probabilities)(quantiles, observed.rows)
        return event_shares(summed(Observed.event_counts)(observed, probability, bins))
    predicted = rowwise(Quantiles.predicted)(quantiles, observed.rows)
    return shares_of(summed(Observed.counts)(observed, predicted, bins))


@rowwise
def _known(observed: Observed, along: str) -> pd.DataFrame:
    return observed.rows[[along]].dropna()


def _opened(
    quantiles: Quantiles, data: Any, user: str, along: str | None = None
) -> tuple[Observed, Quantiles]:
    """Read the complete rows, and make the quantiles fit to be sent to where they lie."""
    model = quantiles.model
    if data is None:
        model.require_rows(user)
    with opened(model.rows.data if data is None else data) as source:
        available = list(source.example.columns)
        columns = Observed.columns(model, available)
        if along is not None and along not in available:
            raise unknown("column", along, available)
        table = source.partitions(columns if along is None else [*columns, along])
    quantiles = (
        quantiles.portable(means=not model.response.latent) if is_sharded(table) else quantiles
    )
    observed = nonempty(Observed.among(table, quantiles.model))
    if observed is None or not count_rows(observed.rows):
        raise StaqrError(NO_ROWS)
    return observed, quantiles
