"""Responses that end at a value which many rows share, or that are whole numbers.

If no response lies under ``low``, then ``y = max(y, low)``. That function increases, so it carries
over to every quantile: raising a draw to the edge is exact, and can only bring it nearer the truth.
"""

import math
from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy.special import ndtri

from staqr.model.model import Model
from staqr.numerics.jit import Array
from staqr.posterior.run import Run, Support
from staqr.results.prediction import constants
from staqr.terms.columns import is_measured, numeric

Ranges = dict[str, tuple[float, float]]
"""The least and the greatest value of some columns."""


def support_of(model: Model, run: Run) -> Support:
    """Return what the predictions keep to. The papers' scales keep to nothing."""
    return run.support if model.scale == "calibrated" else Support()


def has_edge(support: Support) -> bool:
    """Tell whether the response ends on either side."""
    return math.isfinite(support.low) or math.isfinite(support.high)


def within(support: Support, values: Array) -> Array:
    """Return ``min(max(values, low), high)``."""
    return np.clip(values, support.low, support.high) if has_edge(support) else values


def holding_steps(bounds: Array) -> Array:
    """Stretch the lower and upper ``bounds`` of a narrow band to the nearest whole numbers.

    A count's quantile is ``round(q)``, with ``q`` the smooth quantile of the count plus uniform
    noise (Machado and Santos Silva, 2005). A band that holds ``q`` then holds that too.
    """
    lower, upper = bounds
    stretched = np.minimum(lower, lower.round()), np.maximum(upper, upper.round())
    return np.where(upper - lower < constants.COARSE_BAND, stretched, bounds) + 0.0  # no -0.0


def near_ranges(model: Model) -> Ranges:
    """Return the range of each measured predictor, with a margin on either side."""
    ranges = {}
    for name in model.predictors:
        if is_measured(model.outline[name]) and name not in model.label_columns:
            values = numeric(model.outline, name, name)
            margin = constants.NEAR_RANGE * np.ptp(values)
            ranges[name] = values.min() - margin, values.max() + margin
    return ranges


def outside(ranges: Ranges, data: pd.DataFrame) -> Array:
    """Mark the rows that leave any of the ranges."""
    marks = np.zeros(len(data), dtype=bool)
    for name, (low, high) in ranges.items():
        values = numeric(data, name, name)
        marks |= (values < low) | (values > high)
    return marks


def notes(model: Model, run: Run) -> Iterator[str]:
    """Say what the predictions keep to."""
    support = support_of(model, run)
    for edge, extreme, side in (
        (support.low, "smallest", "below"),
        (support.high, "largest", "above"),
    ):
        if math.isfinite(edge):
            yield (
                f"Many rows share the {extreme} {model.outcome}, {edge:zg}, so no predicted "
                f"quantile or bound goes {side} it."
            )
    if support.whole and _narrowest_band(model, run) < constants.COARSE_BAND:
        yield (
            f"{model.outcome} is a whole number, so its quantiles move in steps. Narrow bands of "
            "predictions are stretched to the nearest whole numbers, to hold them."
        )


def _narrowest_band(model: Model, run: Run) -> float:
    """Return the 95% band's width for a constant alone: ``3.92 scale / sqrt(n tau (1 - tau))``."""
    taus, scales = run.taus.to_numpy(), run.draws["scale"][0, 0]
    errors = scales / np.sqrt(model.training.count * taus * (1 - taus))
    return float(2 * ndtri(0.975) * errors.min())
