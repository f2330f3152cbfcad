"""The summary table."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy.special import ndtri

from staqr.errors import StaqrError, listing
from staqr.model.model import Model
from staqr.numerics.jit import Array
from staqr.posterior.run import Run
from staqr.results.prediction.predictor import tails
from staqr.results.tables.labels import parameter_names, variable_axes


def tabulated_draws(model: Model, run: Run) -> Iterator[tuple[str, list[str], Array]]:
    """Yield the summary's variables: name, parameters, draws as (chain, draw, tau, parameter)."""
    axes = variable_axes(model, run)
    coefficients = {term.name: term.tabulated for term in model.terms}
    for name in sorted(run.diagnoses, key=lambda name: name not in coefficients):
        if name in run.draws and coefficients.get(name, True):
            values = run.draws[name].reshape(*run.draws[name].shape[:3], -1)
            yield name, parameter_names(model, name, axes[name], range(values.shape[3])), values


def coefficient_names(model: Model, run: Run) -> list[str]:
    """List the summary's parameters that are coefficients."""
    terms = {term.name for term in model.terms}
    return [p for name, names, _ in tabulated_draws(model, run) if name in terms for p in names]


def level_position(run: Run, tau: float | None) -> int:
    """Find a level among the fitted ones. If there is only one, it need not be named."""
    if tau is None and len(run.levels) == 1:
        return 0
    for position, level in enumerate(run.levels):
        if isinstance(tau, float) and abs(level.tau - tau) < 1e-9:
            return position
    fitted = listing((level.tau for level in run.levels), 20)
    raise StaqrError(f"tau={tau!r} was not fitted. Choose one of {fitted}.")


def summary_table(model: Model, run: Run, level: float) -> pd.DataFrame:
    """Tabulate the coefficients that stand alone, and all hyperparameters."""
    probabilities, names, parts = tails(level), [], []
    for name, parameters, values in tabulated_draws(model, run):
        pooled = values.reshape(-1, *values.shape[2:]).astype(np.float64, copy=False)
        spread = pooled.std(axis=0, ddof=int(len(pooled) > 1))
        lower, upper = np.quantile(pooled, probabilities, axis=0)
        ess, rhat = run.diagnoses[name].ess, run.diagnoses[name].rhat
        parts.append(np.stack([pooled.mean(axis=0), spread, lower, upper, ess, rhat], axis=-1))
        names += parameters
    taus = [level.tau for level in run.levels]
    return pd.DataFrame(
        np.concatenate([np.empty((len(taus), 0, 6)), *parts], axis=1).reshape(-1, 6),
        index=pd.MultiIndex.from_product([taus, names], names=["tau", "parameter"]),
        columns=["mean", "sd", "lower", "upper", "ess", "rhat"],
    )


def with_normal_interval(
    table: pd.DataFrame, prefix: str, errors: Array, level: float
) -> pd.DataFrame:
    """Add an interval around each coefficient's mean. Hyperparameters, which follow, get NaN."""
    padded = np.full((len(errors), len(table) // len(errors)), np.nan)
    padded[:, : errors.shape[1]] = errors
    reach = ndtri(tails(level)[1]) * padded.ravel()
    ends = {f"{prefix}_lower": table["mean"] - reach, f"{prefix}_upper": table["mean"] + reach}
    return table.assign(**ends)
