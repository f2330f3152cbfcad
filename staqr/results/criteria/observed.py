"""Predicted quantiles against observed responses."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from staqr.errors import StaqrError, require_integer
from staqr.model.formula.expression import columns_in
from staqr.model.formula.frame import as_table, select
from staqr.model.formula.matrix import finite, one_column
from staqr.model.model import Model
from staqr.model.times import as_fitted
from staqr.numerics.jit import Array
from staqr.numerics.laplace import check_loss
from staqr.terms.columns import is_measured

NO_ROWS = "There are no complete rows to check."


@dataclass(frozen=True, eq=False)
class Observed:
    """Complete rows with their responses, weights and censoring limits.

    A censored response and its quantile are compared after both are moved inside the limits
    (Powell, 1986). A quantile beyond a limit says nothing of the share of responses under it.
    """

    rows: pd.DataFrame
    values: Array
    weights: Array
    limits: Array

    @classmethod
    def of(cls, model: Model, data: Any) -> "Observed":
        """Read new data, or the fitted rows if ``data`` is None."""
        if (found := cls.among(model.data if data is None else as_table(data), model)) is None:
            raise StaqrError(NO_ROWS)
        return found

    @staticmethod
    def columns(model: Model, available: Sequence[str]) -> list[str]:
        """Name the columns that a check needs. It does without the weights."""
        if model.response.binary:
            raise StaqrError("The quantiles of a binary response are latent: check predict_proba.")
        extras = model.extras
        extras = extras if extras.weights in available else replace(extras, weights=None)
        needed = [*columns_in(model.left_side, available), *model.predictors, *extras.columns]
        return list(dict.fromkeys(needed))

    @classmethod
    def among(cls, table: pd.DataFrame, model: Model) -> "Observed | None":
        """Read the complete rows of a table, if it has any."""
        extras = (
            model.extras if model.extras.weights in table else replace(model.extras, weights=None)
        )
        chosen, complete = select(table, cls.columns(model, list(table.columns)))
        chosen = as_fitted(chosen, model.data)
        if not len(chosen):
            return None
        values = finite(
            model.left_side, one_column(model.left_side, chosen, model.recipe.memory), chosen
        )
        weights, limits = extras.weights_of(chosen), extras.limits_of(chosen)
        weights = np.ones(len(chosen)) if weights is None else weights
        limits = np.array([[-np.inf], [np.inf]]) if limits is None else limits
        return cls(table[complete], values, weights, limits[..., None])

    def loss(self, predicted: pd.DataFrame, rows: Any = slice(None)) -> pd.Series:
        """Return the mean check loss at each level, over some rows or all."""
        return pd.Series(
            np.divide(*self.summed_loss(predicted, rows)), predicted.columns, name="loss"
        )

    def summed_loss(self, predicted: pd.DataFrame, rows: Any = slice(None)) -> tuple[Array, float]:
        """Return the weighted sum of the check loss at each level, and that of the weights."""
        residuals = np.clip(self.values[:, None], *self.limits) - np.clip(
            predicted.to_numpy(), *self.limits
        )
        losses = check_loss(residuals, predicted.columns.to_numpy())[rows]
        return self.weights[rows] @ losses, float(self.weights[rows].sum())

    def shares(self, predicted: pd.DataFrame, along: str | None = None) -> pd.DataFrame:
        """Count the responses under each quantile: overall, or in bins along a column."""
        return shares_of(
            self.counts(predicted, None if along is None else Bins.of(self.rows[along]))
        )

    def counts(self, predicted: pd.DataFrame, bins: "Bins | None") -> pd.DataFrame:
        """Return the sums that ``shares_of`` takes, which add up over partitions."""
        values, (low, high) = predicted.to_numpy(), self.limits
        telling = (low < values) & (values <= high)
        weights = self.weights[:, None] * telling
        parts = {
            "below": weights * (self.values[:, None] < values),
            "all": weights,
            "rows": telling,
        }
        if bins is None:
            return pd.DataFrame(
                {name: own.sum(axis=0) for name, own in parts.items()}, predicted.columns
            )
        codes, labels = bins.codes(self.rows[bins.name])
        sums = {
            name: np.ravel([np.bincount(codes + 1, at, len(labels) + 1)[1:] for at in own.T])
            for name, own in parts.items()
        }
        index = pd.MultiIndex.from_product([predicted.columns, labels], names=["tau", bins.name])
        return pd.DataFrame(sums, index)


def shares_of(counts: pd.DataFrame) -> pd.DataFrame:
    """Return the ``share`` of responses under each quantile, and the count of ``rows``."""
    sums = counts.query("rows > 0")
    return pd.DataFrame(
        {"share": sums["below"] / sums["all"], "rows": sums["rows"].astype(np.int64)}
    )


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
        return cls(
            str(values.name), pd.Index(edges)[medians.index.astype(int)[1:]], pd.Index(medians)
        )

    def codes(self, values: pd.Series) -> tuple[Array, pd.Index]:
        """Return each value's bin, or -1 if it is missing, and the bins' labels."""
        if self.cuts is None:
            codes, labels = pd.factorize(values, sort=True)
            return codes, labels
        codes, known = np.full(len(values), -1), values.notna().to_numpy()
        codes[known] = self.cuts.searchsorted(values[known])
        return codes, self.medians
