"""Derivatives of the fitted quantiles in a column of the data, by central differences."""

from typing import Any

import numpy as np
import pandas as pd

from staqr.errors import StaqrError, collecting, unknown
from staqr.model.formula.frame import as_table
from staqr.model.model import Model
from staqr.model.responses.observations import robust_spread
from staqr.numerics.jit import Array
from staqr.results.prediction.predictor import Predictor
from staqr.results.prediction.quantiles import Quantiles
from staqr.results.questions import constants
from staqr.results.questions.charts import is_quantity
from staqr.results.questions.differences import averaging, differences, tabulated
from staqr.terms.columns import numeric
from staqr.terms.dates import is_time, like


def slopes(
    quantiles: Quantiles, column: str, data: Any, average: bool, probability: float
) -> pd.DataFrame:
    """Take central differences, through every term and expression that reads the column."""
    model = quantiles.model
    if not isinstance(column, str) or column not in model.predictors:
        raise unknown("column of the model", column, model.predictors)
    if not is_quantity(model, column):
        raise StaqrError(f"{column} holds labels, which have no slope. Use contrast.")
    rows = quantiles.rows(data)
    shares = averaging(model, model.rows.data if data is None else as_table(data), rows, average)
    if not len(rows.frame):
        return tabulated([], rows, quantiles.run, shares, probability)
    quantiles.at(rows.frame)  # raises these rows' warnings once; the shifted rows' are muted
    with collecting():
        fine = _around(quantiles, rows.data, column, constants.SLOPE_STEP)
        coarse = _around(
            quantiles, rows.data, column, constants.COARSE_STEPS * constants.SLOPE_STEP
        )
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
    return tabulated(differences(*fine, shares), rows, quantiles.run, shares, probability)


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
