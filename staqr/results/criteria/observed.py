"""Predicted quantiles against observed responses."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from staqr.errors import StaqrError, require_integer, unknown
from staqr.model.expression import columns_in
from staqr.model.frame import as_table, select
from staqr.model.matrix import finite, one_column
from staqr.model.model import Model
from staqr.model.times import as_fitted
from staqr.numerics.jit import Array
from staqr.numerics.laplace import check_loss
from staqr.terms.columns import is_measured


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
        if model.response.binary:
            raise StaqrError("The quantiles of a binary response are latent: check predict_proba.")
        table, extras = model.data if data is None else as_table(data), model.extras
        extras = extras if extras.weights in table else replace(extras, weights=None)
        needed = [*columns_in(model.left_side, table.columns), *model.predictors, *extras.columns]
        chosen, complete = select(table, list(dict.fromkeys(needed)))
        chosen = as_fitted(chosen, model.data)
        if not len(chosen):
            raise StaqrError("There are no complete rows to check.")
        values = finite(
            model.left_side, one_column(model.left_side, chosen, model.recipe.memory), chosen
        )
        weights, limits = extras.weights_of(chosen), extras.limits_of(chosen)
        weights = np.ones(len(chosen)) if weights is None else weights
        limits = np.array([[-np.inf], [np.inf]]) if limits is None else limits
        return cls(table[complete], values, weights, limits[..., None])

    def loss(self, predicted: pd.DataFrame, rows: Any = slice(None)) -> pd.Series:
        """Return the mean check loss at each level, over some rows or all."""
        residuals = np.clip(self.values[:, None], *self.limits) - np.clip(
            predicted.to_numpy(), *self.limits
        )
        losses = check_loss(residuals, predicted.columns.to_numpy())[rows]
        return pd.Series(np.average(losses, 0, self.weights[rows]), predicted.columns, name="loss")

    def shares(
        self, predicted: pd.DataFrame, along: str | None = None, bins: int = 8
    ) -> pd.DataFrame:
        """Count the responses under each quantile: overall, or in bins along a column."""
        values, (low, high) = predicted.to_numpy(), self.limits
        telling = (low < values) & (values <= high)
        weights = self.weights[:, None] * telling
        parts = {
            "below": weights * (self.values[:, None] < values),
            "all": weights,
            "rows": telling,
        }
        table = pd.DataFrame({name: part.ravel() for name, part in parts.items()})
        keys = [pd.Series(np.tile(predicted.columns, len(values)), name="tau")]
        if along is not None:
            keys.append(self._bins(along, bins).repeat(values.shape[1]).reset_index(drop=True))
        sums = table.groupby(keys, observed=True).sum().query("rows > 0")
        return pd.DataFrame({"share": sums["below"] / sums["all"], "rows": sums["rows"]})

    def _bins(self, along: str, bins: int) -> pd.Series:
        if along not in self.rows:
            raise unknown("column", along, self.rows.columns)
        values = self.rows[along].reset_index(drop=True)
        if not is_measured(values) or values.nunique() <= require_integer("bins", bins, 1):
            return values
        groups = values.groupby(pd.qcut(values, bins, duplicates="drop"), observed=True)
        return groups.transform("median")
