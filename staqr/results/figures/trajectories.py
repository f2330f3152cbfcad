"""Fitted quantiles along one column: for individuals and by cluster."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from staqr.errors import StaqrError, listing, unknown
from staqr.model.model import Model
from staqr.posterior.run import Run
from staqr.results.prediction.predictor import Predictor
from staqr.results.prediction.rows import Rows
from staqr.results.questions.charts import POINTS, typical
from staqr.terms.columns import codes_of, numeric
from staqr.terms.dates import like
from staqr.terms.offers import Groups


def group_term(model: Model) -> Groups:
    """Return the first term that has groups."""
    if not model.groups:
        raise StaqrError("Trajectories need a re() or dpm() term.")
    model.require_rows("plot_trajectories", "Use plot_quantiles(..., at={group: label}).")
    return model.groups[0]


def time_column(model: Model, along: str | None) -> str:
    """Check the column for the horizontal axis; by default a random slope's, else a smooth's."""
    if along is None:
        slopes = [name for groups in model.groups for name in groups.effects]
        offers = [term.offers() for term in model.terms]
        smooths = [name for own in offers if not own.groups for name in own.effect_over]
        options = [name for name in [*slopes, *smooths] if name in model.predictors]
        if not options:
            raise StaqrError(f"Set along= to one of {listing(model.predictors)}.")
        along = options[0]
    if along not in model.predictors:
        raise unknown("column of the model", along, model.predictors)
    numeric(model.data_outline, along, "The horizontal axis")
    return along


def typical_row(model: Model) -> pd.DataFrame:
    """Return one row with each column's lower median, or for labels the most frequent."""
    return pd.DataFrame([{name: typical(model, name) for name in model.predictors}])


def along_time(
    model: Model, run: Run, rows: pd.DataFrame, time: str, groups: str = "fitted"
) -> tuple[Any, Predictor]:
    """Repeat each row over a grid of times; return the grid and the predictor of all repeats."""
    x = numeric(model.data, time, "The horizontal axis")
    times = pd.Index(like(np.linspace(x.min(), x.max(), POINTS), model.data[time]), name=time)
    repeated = rows.iloc[np.repeat(np.arange(len(rows)), POINTS)]
    frame = Rows.of(
        model, repeated.assign(**{time: times[np.tile(np.arange(POINTS), len(rows))]}), groups
    ).frame
    return times, Predictor.of(model, run, frame, groups)


def rows_by_group(model: Model, term: Groups, groups: Sequence[Any]) -> list[Any]:
    """Return the positions of each group's rows."""
    codes = codes_of(model.frame[term.group], groups)
    found = [np.flatnonzero(codes == k) for k in range(len(groups))]
    for group, rows in zip(groups, found, strict=True):
        if not len(rows):
            raise unknown("group", group, term.labels)
    return found


def plot_individuals(
    model: Model, run: Run, groups: Any, levels: Sequence[int], along: str | None, ax: Any
) -> Any:
    """Draw some individuals' curves and observations beside the population's curve."""
    from staqr.plots import growth

    term, time = group_term(model), time_column(model, along)
    if groups is None:  # four of those with the most rows, from low responses to high
        by_group = pd.Series(model.response.observed).groupby(model.frame[term.group].to_numpy())
        means = by_group.mean()[by_group.size() >= by_group.size().median()].sort_values()
        groups = means.index[(np.array([0.05, 0.35, 0.65, 0.95]) * len(means)).astype(int)]
    groups = list(dict.fromkeys(np.ravel(np.array(groups, dtype=object))))
    rows = rows_by_group(model, term, groups)
    times, own = along_time(model, run, model.data.iloc[[r[0] for r in rows]], time)
    _, overall = along_time(model, run, typical_row(model), time, "population")
    observed = pd.Series(model.response.observed, model.data[time], name=model.outcome)
    visits = {f"{term.group} {g}": observed.iloc[r] for g, r in zip(groups, rows, strict=True)}
    curves = own.mean().reshape(len(groups), POINTS, -1)
    panels = {run.levels[k].tau: (overall.mean()[:, k], curves[..., k]) for k in levels}
    return growth.individuals(times, panels, visits, ax)


def plot_clusters(
    model: Model, run: Run, term: Groups, found: pd.Series, position: int, along: Any, ax: Any
) -> Any:
    """Draw a sample of each cluster's members, at typical values of the other columns."""
    from staqr.plots import growth

    time, largest = time_column(model, along), found[found <= growth.MOST_CLUSTERS]
    sample = largest.sample(frac=1, random_state=0).groupby(largest).head(40)
    visits = rows_by_group(model, term, list(sample.index))
    rows = model.data.iloc[[r[0] for r in visits]]
    others = typical_row(model).drop(columns=[*model.recipe.reads(term.group)], errors="ignore")
    times, predictor = along_time(model, run, rows.assign(**others.iloc[0].to_dict()), time)
    values = predictor.mean()[:, position].reshape(len(sample), POINTS)
    curves = pd.DataFrame(values, sample.to_numpy(), times)
    x, grid = (numeric(table, time, time) for table in (model.data, times.to_frame()))
    spans = np.array([(x[r].min(), x[r].max()) for r in visits])
    seen = pd.DataFrame((spans[:, :1] <= grid) & (grid <= spans[:, 1:]), curves.index, times)
    return growth.clusters(
        curves, seen, found.value_counts(), model.outcome, run.levels[position].tau, ax
    )
