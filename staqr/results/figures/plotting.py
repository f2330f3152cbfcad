"""The plotting methods of a fit. Matplotlib is imported when one of them is called."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from staqr.model.model import Model
from staqr.posterior.run import Run
from staqr.results.figures import charts, choices, trajectories
from staqr.results.prediction.quantiles import Groups
from staqr.results.questions.charts import Chart
from staqr.results.tables import clustering, robust, selection
from staqr.results.tables.effects import find_terms
from staqr.results.tables.summary import coefficient_names, level_position

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Plotting(ABC):
    """The part of ``Fit`` that draws."""

    _model: Model
    _run: Run

    @property
    @abstractmethod
    def tau(self) -> tuple[float, ...]: ...

    @abstractmethod
    def summary(self, level: float = 0.95) -> pd.DataFrame: ...

    @abstractmethod
    def calibration(
        self, data: pd.DataFrame | None = None, along: str | None = None, bins: int = 8
    ) -> pd.DataFrame: ...

    def plot(self, level: float = 0.95) -> "Figure":
        """Draw an overview: the first twelve coefficients, and all curves, surfaces and maps."""
        figure: Figure = choices.plot_overview(self._model, self._run, self.summary(level), level)
        return figure

    def plot_quantiles(
        self,
        column: str,
        by: str | None = None,
        at: dict[str, Any] | None = None,
        *,
        tau: float | Sequence[float] | None = None,
        level: float = 0.95,
        groups: Groups | None = None,
        back_transform: bool = True,
        ax: Any = None,
    ) -> Any:
        """Draw the table of ``curves`` over the data, with a panel for each value of ``by``.

        The points are fitted rows, moved to the values at which the chart holds the other columns.
        A long end of the column with hardly any rows is left out. A column with a map gives a map
        for each level.
        """
        chart = Chart.of(self._model, self._run, column, by, at, groups, back_transform)
        return charts.plot_chart(chart, choices.chosen_levels(self._run, tau), level, ax)

    def plot_effect(
        self,
        term: str,
        *,
        tau: float | Sequence[float] | None = None,
        level: float = 0.95,
        simultaneous: bool = False,
        ax: Any = None,
    ) -> Any:
        """Draw a term: curves with bands and a rug, or a map or surface for each level.

        Like all plots, it takes as ``ax`` one Axes for each panel, and returns the Axes if there
        is one panel and the Figure otherwise.
        """
        found = find_terms(self._model, term)
        return choices.plot_effect(
            self._model, self._run, found, tau, level, ax, simultaneous=simultaneous
        )

    def plot_significance(
        self,
        term: str,
        *,
        tau: float | Sequence[float] | None = None,
        level: float = 0.95,
        ax: Any = None,
    ) -> Any:
        """Map the regions whose interval lies wholly above or below zero."""
        found = find_terms(self._model, term)
        return choices.plot_effect(self._model, self._run, found, tau, level, ax, significance=True)

    def plot_trace(
        self,
        parameters: str | Sequence[str] | None = None,
        *,
        tau: float | Sequence[float] | None = None,
        ax: Any = None,
    ) -> Any:
        """Draw the chains of parameters of the summary; by default the first twelve."""
        from staqr.plots.chains import traces

        draws = choices.parameter_draws(self._model, self._run, parameters)
        return traces(draws, {k: self.tau[k] for k in choices.chosen_levels(self._run, tau)}, ax)

    def plot_coefficients(
        self, parameters: str | Sequence[str] | None = None, *, level: float = 0.95, ax: Any = None
    ) -> Any:
        """Draw coefficients against the level, with the summary's band and least squares.

        At a single level they share one forest plot, unless ``ax`` has one Axes for each.
        """
        from staqr.plots.coefficients import across_quantiles, forest

        known = coefficient_names(self._model, self._run)
        names, summary = choices.chosen_names(known, parameters), self.summary(level)
        if len(self.tau) > 1 or len(names) == 1 or np.size(np.array(ax, dtype=object)) > 1:
            return across_quantiles(
                summary, names, choices.least_squares(self._model, self._run), ax
            )
        drawn = forest(summary, choices.slopes_first(known) if parameters is None else names, ax)
        return drawn.figure if ax is None else drawn

    def plot_posterior(
        self,
        parameters: str | Sequence[str] | None = None,
        *,
        tau: float | None = None,
        ax: Any = None,
    ) -> Any:
        """Draw histograms at one level, with the adjusted normal density where there is one."""
        from staqr.plots.chains import histograms

        model, run = self._model, self._run
        position, names = level_position(run, tau), coefficient_names(model, run)
        errors = {}
        if names and not model.response.sides.any() and not model.outline:
            errors = dict(zip(names, robust.adjusted_errors(model, run)[position], strict=True))
        found = choices.parameter_draws(model, run, parameters)
        draws = {name: values[..., position] for name, values in found.items()}
        return histograms(draws, errors, self.tau[position], ax)

    def plot_selected(self, *, level: float = 0.95, ax: Any = None) -> Any:
        """Draw the intervals of the clearest coefficients, marking those that leave out zero."""
        from staqr.plots.selection import intervals

        names = [n for n in coefficient_names(self._model, self._run) if n != "Intercept"]
        chosen = choices.chosen_names(names, names)
        return intervals(self.summary(level).loc[:, chosen, :], ax)

    def plot_inclusion(self, *, ax: Any = None) -> Any:
        """Draw the inclusion probabilities of ``ssvs()``."""
        from staqr.plots.selection import inclusion

        return inclusion(selection.inclusion(self._model, self._run), ax)

    def plot_models(self, tau: float | None = None, count: int = 10, *, ax: Any = None) -> Any:
        """Draw the most probable models of ``ssvs()`` at one level."""
        from staqr.plots.selection import models

        position = level_position(self._run, tau)
        shares = selection.inclusion(self._model, self._run).iloc[:, position]
        top = selection.top_models(self._model, self._run, position, count)
        return models(top, shares.sort_values(ascending=False).index, self.tau[position], ax)

    def plot_population(
        self, along: str | None = None, *, level: float = 0.95, ax: Any = None
    ) -> Any:
        """Draw a typical individual's quantiles ``along`` a column, on the formula's scale.

        The first factor with few levels gets a panel for each, unless ``ax`` is a single Axes. For
        the quantiles over all individuals, see ``plot_quantiles``.
        """
        model, run = self._model, self._run
        time = trajectories.time_column(model, along)
        single = ax is not None and np.size(np.array(ax, dtype=object)) == 1
        by = next(
            (name for name in charts.small_factors(model) if name != time and not single), None
        )
        chart = Chart.of(model, run, time, by, None, "population", back_transform=False)
        return charts.plot_chart(chart, choices.chosen_levels(run, None), level, ax)

    def plot_trajectories(
        self,
        groups: Sequence[Any] | None = None,
        *,
        tau: float | Sequence[float] | None = None,
        along: str | None = None,
        ax: Any = None,
    ) -> Any:
        """Draw some individuals' quantiles with their observations; by default four."""
        levels = choices.chosen_levels(self._run, tau)
        return trajectories.plot_individuals(self._model, self._run, groups, levels, along, ax)

    def plot_clusters(
        self,
        tau: float | None = None,
        *,
        along: str | None = None,
        term: str | None = None,
        ax: Any = None,
    ) -> Any:
        """Draw individuals' quantiles in a colour for each cluster."""
        model, run = self._model, self._run
        mixture, position = (
            clustering.chosen_mixture(model, run, term),
            level_position(run, tau),
        )
        found = clustering.clusters(mixture, position)
        return trajectories.plot_clusters(model, run, mixture.groups, found, position, along, ax)

    def plot_calibration(
        self,
        data: pd.DataFrame | None = None,
        along: str | None = None,
        bins: int = 8,
        *,
        ax: Any = None,
    ) -> Any:
        """Draw the table of ``calibration`` against what chance allows."""
        from staqr.plots.calibration import shares

        return shares(self.calibration(data, along, bins), ax)
