"""The fitted model."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Self

import pandas as pd

from staqr.errors import ConvergenceWarning, StaqrError, require_integer, warn
from staqr.model.model import Model
from staqr.results import figures, labels
from staqr.results.prediction import Predictor, Rows, effect_table
from staqr.results.summary import convergence_problem, describe, summary_table
from staqr.sampler.problem import Problem
from staqr.sampler.run import Resources, Run, extend

if TYPE_CHECKING:
    import xarray
    from matplotlib.figure import Figure


class Fit:
    """Posterior draws of a model at one or more quantiles. ``staqr.fit`` makes one."""

    def __init__(self, model: Model, run: Run, resources: Resources) -> None:
        self._model, self._run = model, run
        self._resources = Resources(resources.jobs, None, resources.progress)

    def __str__(self) -> str:
        return describe(self._model, self._run, self.summary())

    def __repr__(self) -> str:
        return f"<staqr.Fit {self._model.formula!r} at tau {', '.join(map(str, self.tau))}>"

    @property
    def tau(self) -> tuple[float, ...]:
        """The fitted levels, in increasing order."""
        return tuple(level.tau for level in self._run.levels)

    @property
    def posterior(self) -> "xarray.Dataset":
        """The draws, with the leading dimensions ``(chain, draw, tau)``.

        Each term's coefficients are a variable under its name. Hyperparameters have names such as
        ``s(x).variance``, and ``scale`` is that of the working likelihood.
        """
        dataset: xarray.Dataset = labels.dataset(self._model, self._run)
        return dataset

    def to_arviz(self) -> "xarray.DataTree":
        """Return the draws and the response as the tree that ArviZ works on."""
        import xarray

        observed = xarray.Dataset({"response": ("row", self._model.response.values)})
        return xarray.DataTree.from_dict({"posterior": self.posterior, "observed_data": observed})

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Tabulate linear coefficients and hyperparameters, indexed by ``(tau, parameter)``.

        The columns are the posterior ``mean`` and ``sd``, the ``lower`` and ``upper`` ends of the
        central interval, the bulk ``ess`` and ``rhat``.
        """
        return summary_table(self._model, self._run, level)

    def predict(self, data: pd.DataFrame | None = None) -> pd.DataFrame:
        """Return the posterior mean of each quantile: the index of ``data`` by the levels.

        Without ``data``, the rows are those that were fitted. Rows with missing values give NaN,
        with a warning.
        """
        rows = Rows.of(self._model, data)
        return rows.table(self._predictor(rows).mean() if len(rows.frame) else None, self._run)

    def credible(
        self, data: pd.DataFrame | None = None, level: float = 0.95
    ) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Return lower and upper bounds of each fitted quantile, laid out like ``predict``."""
        rows = Rows.of(self._model, data)
        lower, upper = self._predictor(rows).bounds(level) if len(rows.frame) else (None, None)
        return rows.table(lower, self._run), rows.table(upper, self._run)

    def effect(self, term: str, level: float = 0.95) -> pd.DataFrame:
        """Return one term's effect, centred over the data, with its band.

        The columns are ``tau``, the covariate (a grid of values, or every region of the map),
        ``mean``, ``lower`` and ``upper``.
        """
        found = self._model.term(term)
        if found.tabulated:
            raise StaqrError(f"{term} has a coefficient for each column: see fit.summary().")
        return effect_table(self._model, self._run, found, level)

    def extend(self, draws: int) -> Self:
        """Continue every chain for this many more draws, and return this same fit."""
        count = require_integer("draws", draws, 1)
        problem = Problem.of(self._model, self._run.levels)
        self._run = extend(problem, self._run, count, self._resources)
        self._warn_unless_converged()
        return self

    def plot(self, level: float = 0.95) -> "Figure":
        """Draw an overview: the first twelve coefficients, all curves and all maps."""
        figure: Figure = figures.plot_overview(self._model, self._run, self.summary(level), level)
        return figure

    def plot_effect(
        self,
        term: str,
        *,
        tau: float | Sequence[float] | None = None,
        level: float = 0.95,
        ax: Any = None,
    ) -> Any:
        """Draw a term: curves with bands and a rug, or a map for each level.

        Like all plots, it takes as ``ax`` one Axes for each panel, and returns the Axes if there
        is one panel and the Figure otherwise.
        """
        found = self._model.term(term)
        return figures.plot_effect(self._model, self._run, found, tau, level, False, ax)

    def plot_significance(
        self,
        term: str,
        *,
        tau: float | Sequence[float] | None = None,
        level: float = 0.95,
        ax: Any = None,
    ) -> Any:
        """Map the regions whose interval lies wholly above or below zero."""
        found = self._model.term(term)
        return figures.plot_effect(self._model, self._run, found, tau, level, True, ax)

    def plot_trace(
        self,
        parameters: str | Sequence[str] | None = None,
        *,
        tau: float | Sequence[float] | None = None,
        ax: Any = None,
    ) -> Any:
        """Draw the chains of parameters of the summary; by default the first twelve."""
        from staqr.plots.chains import traces

        draws = figures.parameter_draws(self._model, self._run, parameters)
        return traces(draws, {k: self.tau[k] for k in figures.chosen_levels(self._run, tau)}, ax)

    def _predictor(self, rows: Rows) -> Predictor:
        return Predictor.of(self._model.terms, self._run, rows.frame)

    def _warn_unless_converged(self) -> None:
        if problem := convergence_problem(self._model, self._run):
            warn(problem, ConvergenceWarning)
