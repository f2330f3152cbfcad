"""How the spread of the residuals changes from row to row.

The logarithm of the absolute residual gets an additive model of its own. Every part of it shrinks
to nothing, so a constant spread is found as nearly constant however many columns there are.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Self

import numpy as np
import pandas as pd

from staqr.calibration.pilot import run_pilot
from staqr.calibration.sparsity import sparsity
from staqr.model.extras import Extras
from staqr.model.frame import Recipe
from staqr.model.model import Model
from staqr.model.population import find_hosts
from staqr.model.response import Response, robust_spread
from staqr.numerics.jit import Array
from staqr.results.predictor import Predictor
from staqr.sampler.level import Level
from staqr.sampler.run import Schedule
from staqr.terms import Context, Linear, MarkovRandomField, PSpline, RandomEffects, Ridge, Term
from staqr.terms.contract import INTERCEPT, GroupTerm

_LEVEL = 0.75  # more efficient than the median, and indifferent to residuals near zero
_MOST_ROWS = 20_000
_MOST_CURVES = 8
_MOST_SLOPES = 50
_FEWEST_VALUES = 8
_RANKS = 200


class _Bend(PSpline):
    """A spline that is uncorrelated with its column, so that all of it shrinks."""

    def centred_on(self, data: pd.DataFrame, weights: Array | None) -> Self:
        design = self.design(data)
        products = [design.column_means(), design.column_means(data[self.column].to_numpy() + 1)]
        return replace(self, _constraints=np.array([products[0], products[1] - products[0]]))

    def flat_directions(self) -> Mapping[str, Array]:
        return {}


def local_spread(
    model: Model, fitted: Array, residuals: Array, schedule: Schedule, progress: bool
) -> Array:
    """Return each row's spread, up to a constant, without that row's own residual."""
    sizes = np.abs(residuals)
    # Below a small fraction of the typical size, only the sign of the deviation matters.
    logarithms = np.log(np.maximum(sizes, 1e-3 * robust_spread(residuals)))
    rows = np.sort(np.random.default_rng(schedule.seed).permutation(len(sizes))[:_MOST_ROWS])
    frame, terms = _predictors(model, fitted, rows)
    sample = frame.iloc[rows]
    graphs = {column: regions._graph for column, regions in model.maps.items()}
    learned = tuple(term.learn(sample, Context(1.0, (INTERCEPT,), graphs)) for term in terms)
    inner = replace(
        model,
        data=sample,
        recipe=Recipe((), (), {}),
        terms=learned,
        response=Response(logarithms[rows], np.zeros(len(rows), dtype=np.int8), 1.0),
        extras=Extras(),
        hosts=find_hosts(learned, sample),
    )
    vars(inner)["frame"] = sample  # it has no formula to compute one from
    scale = _LEVEL * (1 - _LEVEL) * max(sparsity(logarithms[rows], _LEVEL), 1.0)
    pilot = run_pilot(inner, Level(_LEVEL, np.ones(len(rows)), scale), schedule, progress)
    spread = Predictor.of(inner, pilot.run, frame).mean()[:, 0]
    spread[rows] = pilot.left_out
    return np.asarray(np.exp(spread - np.median(spread)))


def _predictors(model: Model, fitted: Array, rows: Array) -> tuple[pd.DataFrame, list[Term]]:
    """Give numeric columns a slope and a curve in their ranks, and each region or group a mean."""
    frame = pd.DataFrame({INTERCEPT: np.ones(len(fitted))})
    terms: list[Term] = [Linear([INTERCEPT])]
    numbers = [fitted]
    groups = {term.group for term in model.terms if isinstance(term, GroupTerm)}
    # Smooth terms come first: where there are too many columns, theirs keep their curves.
    ordered = sorted(model.terms, key=lambda term: term.tabulated)
    for name in dict.fromkeys(column for term in ordered for column in term.columns):
        column = model.frame[name]
        if name in model.maps or name in groups:
            frame[name] = column.array
            if name in model.maps:
                terms.append(MarkovRandomField(name))
            elif column.iloc[rows].nunique() > 1:
                terms.append(RandomEffects([INTERCEPT], name))
        elif column.dtype.kind in "biuf":
            numbers.append(column.to_numpy(dtype=np.float64))

    slopes: list[str] = []
    curves: list[Term] = []
    varying = [values for values in numbers if np.ptp(values[rows]) > 1e-12 * abs(values[0])]
    for values in varying[:_MOST_SLOPES]:
        ranks = _ranks(values, rows)
        frame[name := f"rank {len(slopes)} "] = ranks
        slopes.append(name)
        if len(np.unique(ranks[rows])) >= _FEWEST_VALUES and len(curves) < _MOST_CURVES:
            curves.append(_Bend(name, knots=12, tension=False))
    return frame, [*terms, *([Ridge(slopes)] if slopes else []), *curves]


def _ranks(values: Array, rows: Array) -> Array:
    """Replace values by coarse ranks, so that outliers and skewness do not matter."""
    distinct = np.unique(values[rows])
    steps = np.quantile(values[rows], np.arange(1, _RANKS) / _RANKS)
    steps = distinct[1:] if len(distinct) < _FEWEST_VALUES else steps
    return np.searchsorted(steps, values, side="right").astype(np.float64)
