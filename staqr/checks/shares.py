"""A warning when the share of left-out responses under a fit is off its level."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pandas as pd
from scipy.special import bdtr

from staqr.calibration.scale import Calibrated, within_limits
from staqr.calibration.ties import Tied, Ties
from staqr.model.model import Model
from staqr.model.partitioned import Partitioned
from staqr.model.response import Response
from staqr.numerics.jit import Array
from staqr.partitions.parts import Parts
from staqr.propagation.rows import Cavities
from staqr.terms.columns import is_measured, numeric, spelled
from staqr.terms.dates import like

_CHANCE = 0.001  # that a right model gets this warning at one level
_MATTERS = 0.4  # gap in the log odds of the share: 0.07 for 0.05, or 0.6 for 0.5
# Spreads of the response within which a fit passes through data without noise, and through an atom.
_EXACT, _TIED = 1e-4, 1e-2
_BINS, _MOST_LABELS = 6, 30
_MOST_ROWS = 50_000  # which show every gap that matters


class Shares:
    """Tests the share under each quantile, over all rows and in bins of each predictor."""

    def __init__(self, model: Model, rows: Partitioned, ties: Ties) -> None:
        self._response, self._ties, outline = rows.response, ties, model.data_outline
        sample = outline.iloc[_sample(len(outline), _MOST_ROWS / len(outline))]
        self._bins = [_Bins("", [""]), *(b for n in model.predictors for b in _Bins.of(sample[n]))]
        self._coded = rows.data.map(_coded, self._bins, _MOST_ROWS / model.rows).kept()
        self._worst: dict[str, tuple[float, str]] = {}

    def ask(self, found: Calibrated, left_out: Parts[Array]) -> Callable[[], tuple[Array, ...]]:
        """Ask for the sums that ``add`` takes."""
        counts = [len(bins.labels) for bins in self._bins]
        rows = left_out, found.sites.rows, self._response, self._ties.rows
        return self._coded.later(_sums, counts, *rows)

    def add(self, tau: float, sums: Sequence[Array]) -> None:
        """Test one quantile. A tied response that may lie on it counts for either side."""
        tests = 2 * sum(len(bins.labels) for bins in self._bins)
        for bins, (total, squares, least, most) in zip(self._bins, sums, strict=True):
            for k in np.flatnonzero(total):
                count = max(round(total[k] ** 2 / squares[k]), 1)
                share = float(np.clip(tau, least[k] / total[k], most[k] / total[k]))
                rarer, level = (share, tau) if share < tau else (1 - share, 1 - tau)
                chance = bdtr(round(rarer * count), count, level)
                matters = rarer * (1 - level) * np.exp(_MATTERS) < level * (1 - rarer)
                if matters and chance < min(_CHANCE / tests, self._worst.get(bins.name, (1.0,))[0]):
                    text = f"{share:.1%} of the rows{bins.labels[k]} lie under it at tau = {tau}"
                    self._worst[bins.name] = chance, text

    def cautions(self) -> list[str]:
        """Word the clearest gap along each of the worst predictors."""
        if not self._worst:
            return []
        texts = [text for _, text in sorted(self._worst.values())]
        return [
            f"The fit misses its level on left-out rows, beyond chance: {'; '.join(texts[:3])}. "
            "The model may lack a curve or an interaction. See fit.calibration(along=...)."
        ]


@dataclass(frozen=True, eq=False)
class _Bins:
    """A column's bins and their ``labels``: one for each of its ``values``, or between cuts."""

    name: str
    labels: list[str]
    values: pd.Index | None = None
    cuts: Array | None = None

    @classmethod
    def of(cls, column: pd.Series) -> Iterator["_Bins"]:
        """Yield them, unless the column has many labels."""
        name, few = str(column.name), pd.Index(column.unique())
        if len(few) <= (_BINS if is_measured(column) else _MOST_LABELS):
            yield cls(name, [f" with {name} = {label}" for label in few], few)
        elif is_measured(column):
            values = numeric(column.to_frame(name), name, name)
            cuts = np.unique(np.quantile(values, np.arange(1, _BINS) / _BINS, method="lower"))
            edges = [spelled(edge, 4) for edge in like([values.min(), *cuts, values.max()], column)]
            yield cls(
                name, [f" with {name} from {a} to {b}" for a, b in pairwise(edges)], cuts=cuts
            )

    def codes(self, data: pd.DataFrame) -> Array:
        """Return each row's bin."""
        if self.cuts is not None:
            return np.searchsorted(self.cuts, numeric(data, self.name, self.name))
        if self.values is None:
            return np.zeros(len(data), dtype=np.int64)
        return np.asarray(self.values.get_indexer(data[self.name]))


def _sample(count: int, share: float) -> Array:
    size = min(count, math.ceil(round(share * count, 6)))
    return np.sort(np.random.default_rng(0).choice(count, size, replace=False))


def _coded(data: pd.DataFrame, bins: Sequence[_Bins], share: float) -> tuple[Array, list[Array]]:
    sample = data.iloc[rows := _sample(len(data), share)]
    return rows, [own.codes(sample) for own in bins]


def _sums(
    coded: tuple[Array, list[Array]],
    counts: Sequence[int],
    left_out: Array,
    sites: Cavities,
    response: Response,
    ties: Tied,
) -> tuple[Array, ...]:
    """Sum in each bin the weights, their squares, and those surely and possibly under the fit."""
    rows, codes = coded
    weights = response.weighted(1.0 * within_limits(response, left_out))[rows]
    touching = ties.touching(left_out, sites.cavity)[rows]
    touching |= np.abs(left_out[rows]) < np.where(ties.tied[rows], _TIED, _EXACT) * response.unit
    below = left_out[rows] < 0
    parts = weights, weights**2, weights * (below & ~touching), weights * (below | touching)
    return tuple(
        np.array([np.bincount(own, part, count) for part in parts])
        for own, count in zip(codes, counts, strict=True)
    )
