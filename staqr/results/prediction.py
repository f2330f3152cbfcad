"""Fitted quantiles and effects. Draws of the predictor exist for a chunk of rows at a time."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from staqr.errors import counted, warn
from staqr.model.frame import as_table, describe_missing, select
from staqr.model.model import Model, checked
from staqr.numerics.design import Design
from staqr.numerics.jit import Array
from staqr.results.summary import tails
from staqr.sampler.run import Run
from staqr.terms import Term

_CHUNK_VALUES = 2_000_000


@dataclass(frozen=True, eq=False)
class Predictor:
    """Designs for some rows, each with its term's draws as (chain, draw, tau, coefficient)."""

    designs: Sequence[Design]
    draws: Sequence[Array]

    @classmethod
    def of(cls, terms: Sequence[Term], run: Run, frame: pd.DataFrame) -> "Predictor":
        """Sum some terms over the rows of a model frame."""
        designs = [checked(term, term.design(frame), len(frame)) for term in terms]
        return cls(designs, [run.draws[term.name] for term in terms])

    def mean(self) -> Array:
        """Return the posterior mean as (row, tau)."""
        pairs = zip(self.designs, self.draws, strict=True)
        return np.asarray(sum(design.dot(draws.mean(axis=(0, 1)).T) for design, draws in pairs))

    def chunks(self) -> Iterator[tuple[slice, Array]]:
        """Yield rows and their draws as (row, tau, draw), chain after chain."""
        chains, length, levels = self.draws[0].shape[:3]
        matrices = [design.distinct() for design in self.designs]
        step = max(_CHUNK_VALUES // (chains * length * levels), 1)
        for start in range(0, len(self.designs[0].index), step):
            rows, total = slice(start, start + step), np.zeros(())
            for design, matrix, draws in zip(self.designs, matrices, self.draws, strict=True):
                part, flat = matrix[design.index[rows]], draws.reshape(-1, design.size)
                if not design.is_dense:  # touch only the coefficients of these rows
                    used = np.unique(part.indices)
                    part, flat = part[:, used], flat[:, used]
                total = total + part @ flat.T
            yield rows, total.reshape(len(total), -1, levels).transpose(0, 2, 1)

    def bounds(self, level: float) -> Array:
        """Return the ends of central intervals as (2, row, tau)."""
        probabilities = tails(level)
        parts = [np.quantile(draws, probabilities, axis=2) for _, draws in self.chunks()]
        return np.concatenate(parts, axis=1)


@dataclass(frozen=True, eq=False)
class Rows:
    """Rows to predict for: the model frame of those that are complete, and the index of all."""

    frame: pd.DataFrame
    index: pd.Index
    complete: Array

    @classmethod
    def of(cls, model: Model, data: Any) -> "Rows":
        """Prepare new rows, or the training rows if ``data`` is None."""
        if data is None:
            return cls(model.frame, model.data.index, np.ones(len(model.data), dtype=bool))
        table = as_table(data)
        chosen, complete = select(table, model.predictors)
        if not complete.all():
            warn(
                f"The prediction is NaN for {counted(int((~complete).sum()), 'row')} with missing "
                f"values in {describe_missing(table, model.predictors)}."
            )
        return cls(model.recipe.apply(chosen)[0] if len(chosen) else chosen, table.index, complete)

    def spread(self, values: Array | None, *shape: int) -> Array:
        """Lay out the values of the complete rows over all rows."""
        filled = np.full((len(self.index), *shape), np.nan)
        if values is not None:
            filled[self.complete] = values
        return filled

    def table(self, values: Array | None, run: Run) -> pd.DataFrame:
        """Label the values of the complete rows, given as (row, tau)."""
        columns = pd.Index([level.tau for level in run.levels], name="tau")
        return pd.DataFrame(self.spread(values, len(columns)), index=self.index, columns=columns)


def effect_table(model: Model, run: Run, term: Term, level: float) -> pd.DataFrame:
    """Evaluate one term on its grid: a row for each level and point."""
    grid = term.grid(model.frame)
    predictor = Predictor.of([term], run, grid)
    draws = run.draws[term.name]
    centre = draws @ checked(term, term.design(model.frame), len(model.frame)).column_means()
    constant = Design.of(np.full((len(grid), 1), -1.0))
    predictor = Predictor([*predictor.designs, constant], [draws, centre[..., None]])
    mean, (lower, upper) = predictor.mean(), predictor.bounds(level)
    parts = []
    for k, quantile in enumerate(run.levels):
        band = pd.DataFrame({"mean": mean[:, k], "lower": lower[:, k], "upper": upper[:, k]})
        names = {name: f"{name}_" for name in ["tau", *band]}  # a covariate may have such a name
        parts.append(pd.concat([grid.rename(columns=names), band], axis=1))
        parts[-1].insert(0, "tau", quantile.tau)
    return pd.concat(parts, ignore_index=True)
