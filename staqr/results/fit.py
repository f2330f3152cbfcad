"""The fitted model."""

import os
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Self

import pandas as pd

from staqr.errors import ConvergenceWarning, require_integer, require_positive, warn
from staqr.inference.joint import extend
from staqr.io.fits import store
from staqr.io.writing import replacing
from staqr.model.model import Model
from staqr.posterior.run import Run
from staqr.results.criteria import checks, likelihood
from staqr.results.figures.plotting import Plotting
from staqr.results.questions.asking import Asking
from staqr.results.report import page
from staqr.results.tables import clustering, labels, robust, selection
from staqr.results.tables.effects import effect_table, find_terms
from staqr.results.tables.printed import concerns, convergence_problem, describe
from staqr.results.tables.summary import (
    coefficient_names,
    level_position,
    summary_table,
    with_normal_interval,
)
from staqr.sampler.driver import Resources

if TYPE_CHECKING:
    import xarray


class Fit(Asking, Plotting):
    """Posterior draws of a model at one or more quantiles. ``staqr.fit`` makes one."""

    def __init__(self, model: Model, run: Run, resources: Resources, adjusted: bool) -> None:
        self._model, self._run, self._adjusted = model, run, adjusted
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
    def methods(self) -> pd.Series:
        """How each level was fitted: ``"ep"`` or ``"mcmc"``."""
        return self._run.methods

    @property
    def posterior(self) -> "xarray.Dataset":
        """The draws, with the leading dimensions ``(chain, draw, tau)``.

        Each term's coefficients are a variable under its name. Hyperparameters have names such as
        ``s(x).variance``, and ``scale`` is that of the working likelihood.
        """
        dataset: xarray.Dataset = labels.dataset(self._model, self._run)
        return dataset

    def to_arviz(self) -> "xarray.DataTree":
        """Return the draws, the response and the log likelihood as a tree for ArviZ.

        The fit of a Dask DataFrame has no rows, so its tree has only the draws.
        """
        from staqr.results import arviz

        return arviz.tree(self._model, self._run)

    def summary(
        self,
        level: float = 0.95,
        *,
        burnin: int = 0,
        adjusted: bool | None = None,
        cluster: Any = None,
    ) -> pd.DataFrame:
        """Tabulate linear coefficients and hyperparameters, indexed by ``(tau, parameter)``.

        The columns are the posterior ``mean`` and ``sd``, the ``lower`` and ``upper`` ends of the
        central interval, the bulk ``ess`` and ``rhat``.

        Parameters
        ----------
        level
            The probability within each interval.
        burnin
            Draws to leave out at the start of each chain.
        adjusted
            Add the sandwich interval as ``adj_lower`` and ``adj_upper``, as the ``bayesqr`` preset
            does by default. It is defined for coefficients; other rows hold NaN.
        cluster
            Add cluster-robust intervals as ``robust_lower`` and ``robust_upper``, likewise. It is
            the name of a column of the model, or a Series with each row's cluster.
        """
        model, run = self._model, self.discard(burnin)._run if burnin else self._run
        table = summary_table(model, run, level)
        if self._adjusted if adjusted is None else adjusted:
            table = with_normal_interval(table, "adj", robust.adjusted_errors(model, run), level)
        if cluster is not None:
            errors = robust.clustered_errors(model, run, cluster)
            table = with_normal_interval(table, "robust", errors, level)
        return table

    def discard(self, burnin: int) -> "Fit":
        """Return a new fit without the first ``burnin`` draws of each chain."""
        run = self._run.without_first(burnin, self._model.terms)
        return Fit(self._model, run, self._resources, self._adjusted)

    def selected(self, level: float = 0.95) -> pd.DataFrame:
        """Mark the coefficients whose credible interval leaves out zero: coefficients by levels."""
        table = summary_table(self._model, self._run, level)
        chosen = ((table["lower"] > 0) | (table["upper"] < 0)).unstack("tau")
        return chosen.loc[coefficient_names(self._model, self._run)]

    def inclusion(self) -> pd.DataFrame:
        """Return the inclusion probabilities of ``ssvs()``: predictors by levels."""
        return selection.inclusion(self._model, self._run)

    def median_model(self, tau: float | None = None, threshold: float = 0.5) -> list[str]:
        """List the predictors of ``ssvs()`` whose inclusion probability is above a threshold."""
        shares = self.inclusion().iloc[:, level_position(self._run, tau)]
        return list(shares.index[shares > require_positive("threshold", threshold, below=1)])

    def top_models(self, tau: float | None = None, count: int = 10) -> pd.DataFrame:
        """Rank the models of ``ssvs()``, with ``probability``, ``size`` and ``predictors``."""
        position = level_position(self._run, tau)
        return selection.top_models(self._model, self._run, position, count)

    def clusters(self, tau: float | None = None, *, term: str | None = None) -> pd.Series:
        """Return each group's cluster under ``dpm()``, numbered from 1 by falling size."""
        found = clustering.chosen_mixture(self._model, self._run, term)
        return clustering.clusters(found, level_position(self._run, tau))

    def cluster_counts(self, *, term: str | None = None) -> pd.DataFrame:
        """Return the posterior of the number of clusters: counts by levels."""
        found = clustering.chosen_mixture(self._model, self._run, term)
        return clustering.cluster_counts(found, self._run)

    def dic(self) -> pd.DataFrame:
        """Return for each level the ``dic``, the mean ``deviance`` and the effective ``p_dic``."""
        return likelihood.dic(self._model, self._run)

    def loo(self) -> pd.DataFrame:
        """Return leave-one-out estimates for each level, without refitting.

        ``loss`` is the mean check loss. ``elpd_loo``, its ``se`` and ``p_loo`` are of the working
        likelihood, so they compare only fits whose scale is not calibrated. A calibrated fit has
        these from the cavities of expectation propagation, and others from Pareto-smoothed
        importance sampling. ``unreliable`` counts the rows for which that fails.
        """
        return likelihood.loo(self._model, self._run)

    def check_loss(self, data: pd.DataFrame | None = None) -> pd.Series:
        """Return the mean check loss at each level, over the complete rows of ``data``."""
        return checks.mean_loss(self._quantiles("fitted"), data)

    def calibration(
        self, data: pd.DataFrame | None = None, along: str | None = None, bins: int = 8
    ) -> pd.DataFrame:
        """Return the ``share`` of responses under each fitted quantile, and the count of ``rows``.

        With ``along``, do so in bins of that column, labelled by their medians.
        """
        return checks.shares(self._quantiles("fitted"), data, along, bins)

    def effect(self, term: str, level: float = 0.95, *, simultaneous: bool = False) -> pd.DataFrame:
        """Return one term's effect with its band. The intercept and the effects add up to the fit.

        The columns are ``tau``, the covariate (a grid of values, or every region of the map),
        ``mean``, ``lower`` and ``upper``. A ``simultaneous`` band holds the whole effect at once.
        ``term`` may also be a sum such as ``"mrf(r) + re(r)"``.
        """
        return effect_table(
            self._model, self._run, find_terms(self._model, term), level, simultaneous
        )

    def extend(self, draws: int) -> Self:
        """Add this many draws to every chain, and return this same fit."""
        count = require_integer("draws", draws, 1)
        self._run = extend(self._model, self._run, count, self._resources)
        return self._reviewed()

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit, with any rows that it holds, to one netCDF file that ArviZ can open."""
        from staqr.results.arviz import stored_groups

        groups = stored_groups(self._model, self._run)
        store.save(path, self._model, self._run, self._adjusted, groups)

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write one HTML page with the quantiles, the effects and a check on left-out rows."""
        with replacing(path) as temporary:
            temporary.write_text(page.page(self), encoding="utf-8")

    def _repr_html_(self) -> str:
        return page.fragment(self)

    def _reviewed(self) -> Self:
        if problem := convergence_problem(self._model, self._run):
            warn(problem, ConvergenceWarning)
        for text in concerns(self._model, self._run):
            warn(text)
        return self


def load(path: str | os.PathLike[str], terms: Sequence[type] = ()) -> Fit:
    """Read a saved fit. Nothing in the file is unpickled or run.

    Parameters
    ----------
    path
        A file that ``Fit.save`` wrote.
    terms
        The classes of any custom terms in it.
    """
    model, run, adjusted = store.load(path, terms)
    return Fit(model, run, Resources(), adjusted)
