"""Predicted quantiles against observed responses."""

from typing import Any

import numpy as np
import pandas as pd

from staqr.errors import StaqrError, require_integer, unknown
from staqr.model.expression import columns_in
from staqr.model.frame import as_table, select
from staqr.model.matrix import finite, one_column
from staqr.model.model import Model
from staqr.numerics.laplace import check_loss


def observed_rows(model: Model, data: Any) -> tuple[pd.DataFrame, pd.Series]:
    """Return the complete rows of some data, by default the fitted ones, and their response."""
    if model.response.binary:
        raise StaqrError("The quantiles of a binary response are latent: check predict_proba.")
    table = model.data if data is None else as_table(data)
    needed = dict.fromkeys([*columns_in(model.left_side, table.columns), *model.predictors])
    chosen, complete = select(table, list(needed))
    if not len(chosen):
        raise StaqrError("There are no complete rows to check.")
    column = one_column(model.left_side, chosen, model.recipe.memory)
    return table[complete], pd.Series(finite(model.left_side, column, chosen), chosen.index)


def residuals(observed: pd.Series, predicted: pd.DataFrame) -> pd.DataFrame:
    """Subtract row by row, whatever the index."""
    return observed.to_numpy()[:, None] - predicted


def losses(residual: pd.DataFrame) -> pd.DataFrame:
    """Return the check loss of each row at each level."""
    values = check_loss(residual.to_numpy(), residual.columns.to_numpy())
    return pd.DataFrame(values, residual.index, residual.columns)


def shares(
    residual: pd.DataFrame, rows: pd.DataFrame, along: str | None, bins: int
) -> pd.DataFrame:
    """Count the responses under each fitted quantile: overall, or in bins along a column."""
    below = (residual < 0).reset_index(drop=True)
    if along is None:
        return pd.DataFrame({"share": below.mean(), "rows": len(below)})
    if along not in rows:
        raise unknown("column", along, rows.columns)
    values = rows[along].reset_index(drop=True)
    if values.dtype.kind in "iuf" and values.nunique() > require_integer("bins", bins, 1):
        values = values.groupby(pd.qcut(values, bins, duplicates="drop"), observed=True).transform(
            "median"
        )
    groups = below.groupby(values.rename(along), observed=True)
    table = groups.mean().T.stack().rename("share").to_frame()
    return table.assign(rows=np.tile(groups.size(), below.shape[1]))
