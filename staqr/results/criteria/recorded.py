"""How a fit holds on left-out rows, recorded while rows that lie elsewhere are still at hand."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from staqr.model.model import Model
from staqr.partitions.sharded import summed
from staqr.posterior.run import RecordedChecks, Run
from staqr.results.criteria import families
from staqr.results.criteria.checks import Bins, Observed, shares_of
from staqr.results.criteria.likelihood import LeftOut, loo_table
from staqr.results.criteria.probabilities import event_shares


def without_rows(model: Model, run: Run, along: Sequence[str]) -> tuple[Model, Run]:
    """Record the table of ``loo`` and the shares, overall and along some columns; drop the rows."""
    along = () if model.response.latent else along
    bins = [None, *(Bins.of(model.outline[name]) for name in along)]
    by_tau = list(map(LeftOut.by_cavities, run.likelihoods, run.cavities))
    sums, counts = _sums(model.rows.data, bins, *by_tau)
    if model.response.latent:
        shares = {"": event_shares(counts[0]).reset_index()}
    else:
        shares = dict(zip(["", *along], (_flat(shares_of(table)) for table in counts), strict=True))
    family = families.within_groups(model, run) if families.available(model, run) else None
    recorded = RecordedChecks(loo_table(sums, run.taus).reset_index(drop=True), shares, family)
    fits = tuple(fit.without_rows() for fit in run.fits)
    centre = run.centre and run.centre.without_rows()
    return model.with_rows(None), replace(run, fits=fits, recorded=recorded, centre=centre)


def recorded_shares(recorded: RecordedChecks) -> dict[str, pd.DataFrame]:
    """Return the shares by the column that they go along; those over all rows have no name."""
    return {
        name: table.set_index(["tau", "bin"]).rename_axis(["tau", name])
        if name
        else table.set_index(table.columns[0])
        for name, table in recorded.shares.items()
    }


def _flat(shares: pd.DataFrame) -> pd.DataFrame:
    return shares.rename_axis(["tau", "bin"][: shares.index.nlevels]).reset_index()


@summed
def _sums(
    data: pd.DataFrame, bins: Sequence[Bins | None], *by_tau: LeftOut
) -> tuple[Any, tuple[pd.DataFrame, ...]]:
    left_out = LeftOut.joined(by_tau)
    observed, predicted = Observed(data, left_out.response, left_out.observed), left_out.predicted()
    if left_out.response.latent:
        return left_out.sums(), (observed.event_counts(left_out.probabilities(), None),)
    return left_out.sums(), tuple(observed.counts(predicted, column) for column in bins)
