"""A warning when the share of left-out responses under a fit is off its level."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
import pandas as pd
from scipy.special import bdtr

from staqr.calibration.scale import Calibrated, within_limits
from staqr.calibration.ties import Ties
from staqr.model.model import Model
from staqr.numerics.jit import Array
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

    def __init__(self, model: Model, ties: Ties) -> None:
        self._response, self._ties = model.response, ties
        count = len(model.data)
        self._rows = np.sort(
            np.random.default_rng(0).choice(count, min(count, _MOST_ROWS), replace=False)
        )
        self._resolution = np.where(ties.tied[self._rows], _TIED, _EXACT) * model.response.unit
        columns = [model.data[name].iloc[self._rows] for name in model.predictors]
        whole = ("", np.zeros(len(self._rows), dtype=np.int64), [""])
        self._bins = [whole, *(bins for column in columns for bins in _bins(column))]
        self._worst: dict[str, tuple[float, str]] = {}

    def add(self, found: Calibrated, left_out: Array) -> None:
        """Test one quantile. A tied response that may lie on it counts for either side."""
        rows, tau, sites = self._rows, found.level.tau, found.sites
        weights = self._response.weighted(1.0 * within_limits(self._response, left_out))[rows]
        touching = self._ties.touching(left_out, sites.cavity)[rows]
        touching |= np.abs(left_out[rows]) < self._resolution
        below = left_out[rows] < 0
        tests = 2 * sum(len(labels) for _, _, labels in self._bins)
        for name, codes, labels in self._bins:
            parts = weights, weights**2, weights * (below & ~touching), weights * (below | touching)
            total, squares, least, most = (np.bincount(codes, part, len(labels)) for part in parts)
            for k in np.flatnonzero(total):
                count = max(round(total[k] ** 2 / squares[k]), 1)
                share = float(np.clip(tau, least[k] / total[k], most[k] / total[k]))
                rarer, level = (share, tau) if share < tau else (1 - share, 1 - tau)
                chance = bdtr(round(rarer * count), count, level)
                matters = rarer * (1 - level) * np.exp(_MATTERS) < level * (1 - rarer)
                if matters and chance < min(_CHANCE / tests, self._worst.get(name, (1.0,))[0]):
                    text = f"{share:.1%} of the rows{labels[k]} lie under it at tau = {tau}"
                    self._worst[name] = chance, text

    def cautions(self) -> list[str]:
        """Word the clearest gap along each of the worst predictors."""
        if not self._worst:
            return []
        texts = [text for _, text in sorted(self._worst.values())]
        return [
            f"The fit misses its level on left-out rows, beyond chance: {'; '.join(texts[:3])}. "
            "The model may lack a curve or an interaction. See fit.calibration(along=...)."
        ]


def _bins(column: pd.Series) -> Iterator[tuple[str, Array, list[str]]]:
    """Yield a column's name, each row's bin and the bins' names, unless it has many labels."""
    name = str(column.name)
    codes, labels = pd.factorize(column)
    if len(labels) <= (_BINS if is_measured(column) else _MOST_LABELS):
        yield name, codes, [f" with {name} = {label}" for label in labels]
    elif is_measured(column):
        values = numeric(column.to_frame(name), name, name)
        cuts = np.unique(np.quantile(values, np.arange(1, _BINS) / _BINS, method="lower"))
        edges = [spelled(edge, 4) for edge in like([values.min(), *cuts, values.max()], column)]
        spans = [f" with {name} from {a} to {b}" for a, b in pairwise(edges)]
        yield name, np.searchsorted(cuts, values), spans
