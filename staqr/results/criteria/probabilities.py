"""Predicted probabilities against a binary response, wherever the rows lie."""

import numpy as np
import pandas as pd

from staqr.numerics.jit import Array

_TENTHS = [f"{k / 10:.1f} to {(k + 1) / 10:.1f}" for k in range(10)]


def log_losses(ones: Array, probability: Array) -> Array:
    """Return minus the log probability of what each row has."""
    with np.errstate(divide="ignore"):
        return np.asarray(-np.log(np.where(ones, probability, 1 - probability)))


def by_tenths(probability: Array) -> tuple[Array, pd.Index]:
    """Return the tenth in which each probability lies, and the tenths' labels."""
    return (probability * 10).astype(np.int64).clip(0, 9), pd.Index(_TENTHS, name="probability")


def event_counts(
    ones: Array, probability: Array, weights: Array, codes: Array, labels: pd.Index
) -> pd.DataFrame:
    """Return for each bin the sums that `event_shares` takes. A code of -1 is in none."""
    parts = {
        "ones": weights * ones,
        "expected": weights * probability,
        "all": weights,
        "rows": None,
    }
    sums = {name: np.bincount(codes + 1, part, len(labels) + 1)[1:] for name, part in parts.items()}
    return pd.DataFrame(sums, labels)


def event_shares(counts: pd.DataFrame) -> pd.DataFrame:
    """Return each bin's ``share`` of ones, the share that was ``predicted``, and its ``rows``."""
    sums = counts.query("rows >= 1")
    shares = {"share": sums["ones"] / sums["all"], "predicted": sums["expected"] / sums["all"]}
    return pd.DataFrame(shares | {"rows": sums["rows"].astype(np.int64)})
