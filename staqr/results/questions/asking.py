"""The methods of a fit that predict, and those that answer questions from the predictions."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar

import numpy as np
import pandas as pd

from staqr.errors import StaqrError
from staqr.model.formula.frame import is_lazy
from staqr.model.model import Model
from staqr.posterior.run import Run
from staqr.results.prediction.predictor import tails
from staqr.results.prediction.probability import probability_of_one
from staqr.results.prediction.quantiles import Groups, Quantiles
from staqr.results.questions import differences, percentiles, slopes
from staqr.results.questions.charts import Chart
from staqr.runtime.memory import available_bytes

if TYPE_CHECKING:
    import xarray

T = TypeVar("T")
Table: TypeAlias = pd.DataFrame | pd.Series | dict[str, Any]


class Asking:
    """The part of ``Fit`` that predicts. One new row may be a dict or a Series."""

    _model: Model
    _run: Run

    def predict(
        self,
        data: Table | None = None,
        *,
        groups: Groups = "fitted",
        rearrange: bool = True,
        back_transform: bool = False,
    ) -> pd.DataFrame:
        """Return the posterior mean of each quantile: the index of ``data`` by the levels.

        Under ``ssvs()`` this averages over models, and for a binary response it is a quantile of
        the latent variable.

        Parameters
        ----------
        data
            A table, or one row as a dict or a Series; by default the fitted rows. Rows with
            missing values give NaN, with a warning. A Dask DataFrame gives a lazy one.
        groups
            With random effects, whose quantiles: the ``"fitted"`` individuals', those of the
            ``"population"``'s typical one, or a ``"new"`` one's, which differ from those only in
            their bounds. ``"marginal"`` quantiles are over all individuals, as on a growth chart.
        rearrange
            Levels are fitted apart and may cross. This sorts each row so that they do not.
        back_transform
            Undo a left side such as ``log(y)``, draw by draw.
        """
        quantiles = self._quantiles(groups, back_transform)
        return _ask(partial(Quantiles.predicted, rearrange=rearrange), quantiles, data, means=True)

    def credible(
        self,
        data: Table | None = None,
        level: float = 0.95,
        *,
        groups: Groups = "fitted",
        rearrange: bool = True,
        back_transform: bool = False,
    ) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Return lower and upper bounds of each fitted quantile, laid out like ``predict``.

        Each level keeps its own band, so bands may cross. With ``rearrange``, a band is stretched
        where that is needed for it to hold the sorted prediction.
        """
        tails(level)
        question = partial(Quantiles.credible, level=level, rearrange=rearrange)
        return _ask(question, self._quantiles(groups, back_transform), data)

    def predict_draws(
        self, data: Table | None = None, *, groups: Groups = "fitted", back_transform: bool = False
    ) -> "xarray.DataArray":
        """Return the draws of each quantile as ``(chain, draw, tau, row)``. They are not sorted."""
        import xarray

        rows = (quantiles := self._quantiles(groups, back_transform)).rows(data)
        shape = self._run.draws["scale"].shape
        if (size := 8 * np.prod(shape, dtype=float) * len(rows.index)) > available_bytes() / 2:
            raise StaqrError(
                f"The draws of {len(rows.index):,} rows take {size / 1e9:,.1f} GB, more than half "
                "of the free memory. Ask for a part of the rows at a time."
            )
        values, places = np.full((*shape, len(rows.index)), np.nan), np.flatnonzero(rows.complete)
        for part, draws in quantiles.at(rows.frame).chunks() if len(places) else ():
            values[..., places[part]] = draws.T.reshape(*shape, -1)
        labels = [range(shape[0]), range(shape[1]), self._run.taus, rows.index.to_flat_index()]
        pairs = zip(("chain", "draw", "tau", "row"), labels, strict=True)
        coordinates = [(name, np.asarray(own)) for name, own in pairs]
        return xarray.DataArray(values, coordinates, name=quantiles.unit.name)

    def predict_proba(self, data: Table | None = None, *, groups: Groups = "fitted") -> pd.Series:
        """Return the probability that a binary response is 1.

        From several levels it is Kordas's estimate, whose resolution is that of the grid of
        levels. From a single level it is the probability under the working likelihood.
        """
        if not self._model.response.binary:
            raise StaqrError("predict_proba needs a binary response. Use predict.")
        return _ask(_probabilities, self._quantiles(groups), data)

    def contrast(
        self,
        a: Table,
        b: Table,
        *,
        average: bool = False,
        ratio: bool = False,
        back_transform: bool = False,
        groups: Groups = "fitted",
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Return the quantiles for the rows of ``a`` less those for the rows of ``b``.

        The columns are ``mean``, ``sd``, ``lower`` and ``upper``, indexed by ``(tau, row)``.

        Parameters
        ----------
        a, b
            Tables whose rows are paired by position. A single row is paired with all the other's.
        average
            Average the rows' results, and index by ``tau``. If the fit has weights and the rows
            have their column, the average is weighted.
        ratio
            Divide instead. For a left side such as ``log(y)``, set ``back_transform`` too.
        back_transform, groups
            As for ``predict``.
        level
            The probability within each interval.
        """
        quantiles = self._quantiles(groups, back_transform)
        return differences.contrast(quantiles, a, b, average, ratio, level)

    def slopes(
        self,
        column: str,
        data: Table | None = None,
        *,
        average: bool = False,
        back_transform: bool = False,
        groups: Groups = "fitted",
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Return the derivative of each quantile in a column of the data, like ``contrast``.

        It goes through every term that reads the column. For a date it is the change in a day.
        """
        quantiles = self._quantiles(groups, back_transform)
        return slopes.slopes(quantiles, column, data, average, level)

    def compare_levels(
        self,
        low: float,
        high: float,
        data: Table | None = None,
        *,
        back_transform: bool = False,
        groups: Groups = "fitted",
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Return each coefficient at the level ``high`` less that at ``low``, like ``contrast``.

        With ``data``, it is each row's quantile instead. This needs the default scale, under which
        the levels' draws are joint.
        """
        quantiles = self._quantiles(groups, back_transform)
        return differences.between_levels(quantiles, low, high, data, level)

    def percentile(self, data: Table | None = None, *, groups: Groups = "fitted") -> pd.DataFrame:
        """Place each row's own response among its quantiles.

        The columns are the ``percentile`` from 0 to 100, its normal score ``z``, and whether the
        response is ``beyond`` the outermost level. Between levels, ``z`` is interpolated in a line.
        Beyond them it is extrapolated, and so only a guide.

        With random effects, a ``"fitted"`` individual is placed among its own responses. For its
        place on a growth chart, use ``groups="marginal"``. New individuals are placed there.
        """
        quantiles = self._quantiles(groups)
        if not is_lazy(data):
            return percentiles.percentiles(quantiles, data)
        from staqr.cluster.table import lazily

        return lazily(data, partial(percentiles.percentiles, quantiles))

    def curves(
        self,
        column: str,
        by: str | None = None,
        at: dict[str, Any] | None = None,
        *,
        level: float = 0.95,
        groups: Groups | None = None,
        back_transform: bool = True,
    ) -> pd.DataFrame:
        """Return the quantiles along a column, in the response's unit.

        The columns are ``tau``, the column, ``by``, ``mean``, ``lower`` and ``upper``. In
        ``attrs``, ``"held"`` has the other columns' values and ``"response"`` names the unit.

        Parameters
        ----------
        column
            Numbers or dates give a grid over their range, and labels give each label.
        by
            A column for whose values there are separate curves: each label, or the 10th, 50th and
            90th percentile.
        at
            Values for any columns, and lists of values for ``column`` and ``by``. The others are
            held at their median or their most frequent label.
        level
            The probability within each band.
        groups
            As for ``predict``. By default it is ``"marginal"``, unless a group is named.
        back_transform
            Undo as much of the left side as can be.
        """
        choices = column, by, at, groups, back_transform
        return Chart.of(self._model, self._run, *choices, trimmed=False).table(level)

    def _quantiles(self, groups: str, back_transform: bool = False) -> Quantiles:
        return Quantiles.of(self._model, self._run, groups, back_transform)


def _ask(
    question: Callable[[Quantiles, Any], T], quantiles: Quantiles, data: Any, *, means: bool = False
) -> T:
    """Answer for a table at once, or lazily for each partition of a Dask DataFrame."""
    if not is_lazy(data):
        return question(quantiles, data)
    from staqr.cluster.table import lazily

    answer: T = lazily(data, partial(question, quantiles.portable(means=means)))
    return answer


def _probabilities(quantiles: Quantiles, data: Any) -> pd.Series:
    rows = quantiles.rows(data)
    values = (
        probability_of_one(quantiles.at(rows.frame), quantiles.run) if len(rows.frame) else None
    )
    return pd.Series(rows.spread(values), index=rows.index, name="probability")
