"""What variable selection found."""

from typing import Any

import numpy as np
import pandas as pd

from staqr.errors import StaqrError, require_integer
from staqr.model.model import Model
from staqr.numerics.jit import Array
from staqr.posterior.run import Run
from staqr.results.tables.summary import coefficient_names, summary_table, tau_position


def selected(model: Model, run: Run, probability: float) -> pd.DataFrame:
    """Mark the coefficients whose credible interval leaves out zero."""
    table = summary_table(model, run, probability)
    chosen = ((table["lower"] > 0) | (table["upper"] < 0)).unstack("tau")
    return chosen.loc[coefficient_names(model, run)]


def _indicators(model: Model, run: Run) -> tuple[list[str], Array]:
    """Return the candidates, and whether each is in the model as (draw, tau, candidate)."""
    terms = [term for term in model.terms if term.offers().inclusion]
    if not terms:
        raise StaqrError("This needs an ssvs() term. For other terms, see fit.selected().")
    draws = np.concatenate([run.draws[f"{t.name}.{t.offers().inclusion}"] for t in terms], axis=-1)
    return [c for term in terms for c in term.columns], draws.reshape(-1, *draws.shape[2:])


def inclusion(model: Model, run: Run) -> pd.DataFrame:
    """Return the share of draws that include each candidate."""
    names, draws = _indicators(model, run)
    return pd.DataFrame(draws.mean(axis=0).T, pd.Index(names, name="predictor"), run.taus)


def top_models(model: Model, run: Run, tau: float | None, count: Any) -> pd.DataFrame:
    """Return the models that the chains visited most often at one tau."""
    position = tau_position(run, tau)
    names, draws = _indicators(model, run)
    packed = np.packbits(draws[:, position], axis=1)
    _, first, visits = np.unique(packed, axis=0, return_index=True, return_counts=True)
    best = np.argsort(-visits, kind="stable")[: require_integer("count", count, 1)]
    models = [tuple(names[j] for j in np.flatnonzero(row)) for row in draws[first[best], position]]
    table = {"probability": visits[best] / len(draws), "size": list(map(len, models))}
    index = pd.RangeIndex(1, len(best) + 1, name="rank")
    return pd.DataFrame({**table, "predictors": models}, index=index)
