"""How a fit holds on left-out rows, recorded while rows that lie elsewhere are still at hand."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from staqr.inference.plan import Plan
from staqr.model.model import Model
from staqr.model.partitioned import Partitioned
from staqr.model.response import Response
from staqr.posterior.level import Level
from staqr.posterior.run import Run
from staqr.results.criteria.likelihood import LeftOut, loo_table
from staqr.results.criteria.observed import Bins, Observed, shares_of


def with_left_out(
    model: Model, run: Run, rows: Partitioned, plan: Plan, along: Sequence[str]
) -> Model:
    """Put into the outline the table of ``loo``, and the shares overall and along some columns."""
    assert model.outline is not None
    bins = [None, *(Bins.of(model.data_outline[name]) for name in along)]
    sums, counts = rows.data.total(_sums, rows.response, run.taus, bins, *plan.rows)
    tables = {
        "loo": loo_table(sums, run.taus).reset_index(drop=True),
        "shares": {
            own.name if own else "": _flat(shares_of(found))
            for own, found in zip(bins, counts, strict=True)
        },
    }
    return replace(model, outline=replace(model.outline, heaps=plan.heaps, left_out=tables))


def recorded_shares(model: Model) -> dict[str, pd.DataFrame]:
    """Return the shares by the column that they go along; those over all rows have no name."""
    assert model.outline is not None
    return {
        name: table.set_index(["tau", "bin"]).rename_axis(["tau", name])
        if name
        else table.set_index("tau")
        for name, table in model.outline.left_out["shares"].items()
    }


def _flat(shares: pd.DataFrame) -> pd.DataFrame:
    return shares.rename_axis(["tau", "bin"][: shares.index.nlevels]).reset_index()


def _sums(
    data: pd.DataFrame,
    response: Response,
    taus: pd.Index,
    bins: Sequence[Bins | None],
    *levels: Level,
) -> tuple[Any, tuple[pd.DataFrame, ...]]:
    found = LeftOut.of_levels(response, taus, levels)
    limits = np.array([[-np.inf], [np.inf]]) if response.limits is None else response.limits
    weights = response.weighted(np.ones(len(data)))
    observed = Observed(data, response.values, weights, limits[..., None])
    return found.sums(), tuple(observed.counts(found.predicted(), own) for own in bins)
