"""The tables behind the plots of one row's distribution, and of many rows' percentiles."""

from typing import Any

import numpy as np
import pandas as pd

from staqr.errors import StaqrError, require_integer
from staqr.model.formula.frame import as_table
from staqr.results.criteria import families
from staqr.results.criteria.checks import NO_ROWS, Observed
from staqr.results.figures import constants
from staqr.results.questions.distributions import Evaluated, Source


def plot_row(row: Evaluated, ax: Any) -> Any:
    """Draw a single row's density by cells, and the chance of each value that has one."""
    from staqr.plots.distributions import density

    if not row.parts:
        raise StaqrError("This row has missing values, and so no distribution.")
    family = row.parts[0][1].family
    ruler, taus = family.ruler, family.taus

    def at(question: Any, values: Any, **options: Any) -> Any:
        return question(row.repeated(pd.Index(values)), np.asarray(values, float), **options)

    shown = constants.SHOWN_TAIL
    low, high = at(Evaluated.ppf, [min(shown, taus[0] / 2), max(1 - shown, (1 + taus[-1]) / 2)])
    points = row.in_unit(ruler.atoms)
    points = np.arange(low, high + 1) if ruler.counts and not row.unit.steps else points
    points = points[(low <= points) & (points <= high)]
    chances = at(Evaluated.cdf, points) - at(Evaluated.cdf, points, strictly=True)
    edges = np.linspace(low, high, constants.DENSITY_CELLS + 1)
    smooth = at(Evaluated.cdf, edges) - (edges[:, None] >= points) @ chances
    cells = pd.Series(np.diff(smooth) / np.diff(edges), edges[:-1]) if high > low else None
    cells = None if ruler.counts and not row.unit.steps else cells
    quantiles = pd.Series(at(Evaluated.ppf, taus), taus)
    return density(cells, pd.Series(chances, points), quantiles, row.unit.name, ax)


def plot_percentiles(source: Source, data: Any, bins: int, ax: Any) -> Any:
    """Draw the histogram that Czado, Gneiting and Held (2009) give for responses with ties."""
    from staqr.plots.distributions import histogram

    edges, model = (
        np.linspace(0, 1, require_integer("bins", bins, 2, 1000) + 1),
        source.quantiles.model,
    )
    if data is None:
        model.require_rows("plot_percentiles")
        rows = families.left_out(model, source.quantiles.run)
        values, sides, weights = rows.values, rows.sides, rows.weights
        parts = [(np.arange(len(values)), source.family.at(rows.quantiles, rows.errors))]
        evaluated = Evaluated(pd.RangeIndex(len(values)), parts, source.quantiles.unit)
    elif held_out := Observed.among(as_table(data), model):
        values, sides, weights = held_out.observed.values, held_out.observed.sides, held_out.weights
        evaluated = Evaluated.of(
            source, source.quantiles.rows(held_out.rows), source.quantiles.unit
        )
    else:
        raise StaqrError(NO_ROWS)
    least = np.where(sides < 0, 0.0, evaluated.cdf(values, strictly=True))
    most = np.where(sides > 0, 1.0, evaluated.cdf(values))
    least = np.minimum(least, 1 - constants.THINNEST)
    widths = np.maximum(most - least, constants.THINNEST)
    shares = np.diff([weights @ np.clip((edge - least) / widths, 0, 1) for edge in edges])
    count, kind = weights.sum() ** 2 / (weights @ weights), "left-out" if data is None else "these"
    return histogram(shares / weights.sum(), count, kind, ax)
