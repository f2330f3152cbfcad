"""A fit in the groups that ArviZ works on."""

from functools import partial
from importlib import import_module
from types import SimpleNamespace
from typing import Any

import numpy as np
import xarray

from staqr.errors import warn
from staqr.io.fits.inference_data import tree_of
from staqr.io.fits.store import tree_name
from staqr.model.model import Model
from staqr.numerics.jit import Array
from staqr.posterior.run import Run
from staqr.results.criteria.likelihood import log_likelihood, scale_draws
from staqr.results.prediction.predictor import Predictor
from staqr.results.tables import labels
from staqr.runtime import memory


def stored_groups(model: Model, run: Run) -> dict[str, xarray.Dataset]:
    """Return the draws, and the response if the fit has its rows."""
    posterior = labels.dataset(model, run)
    names = {name: tree_name(name) for name in map(str, posterior.variables) if "/" in name}
    groups = {"posterior": posterior.rename(names)}
    if model.summary is None:
        response = model.response.reported(model.rows.observed)
        groups["observed_data"] = xarray.Dataset({"response": ("row", response)})
    return groups


def tree(model: Model, run: Run) -> xarray.DataTree:
    """Return those with the log likelihood, which is computed when it is read."""
    groups, values = stored_groups(model, run), _LogLikelihood(model, run)
    if model.summary is not None:
        return tree_of(groups)
    if memory.most_draws(size := values.size * values.dtype.itemsize):
        response = xarray.Variable((*labels.LEADING, "row"), _lazy_reading().wrap(values))
        coordinates = {name: groups["posterior"][name] for name in labels.LEADING}
        groups["log_likelihood"] = xarray.Dataset({"response": response}, coordinates)
    else:
        warn(
            f"The tree has no log likelihood, which would take {memory.size_text(size)}: more than "
            "half of the free memory. fit.loo() and staqr.compare() do without it."
        )
    return tree_of(groups)


def _lazy_reading() -> Any:
    """Return what xarray documents for its back ends, but keeps in a module that it may change."""
    indexing: Any = import_module("xarray.core.indexing")
    basic = indexing.IndexingSupport.BASIC
    return SimpleNamespace(
        wrap=lambda values: indexing.MemoryCachedArray(indexing.LazilyIndexedArray(values)),
        index=partial(indexing.explicit_indexing_adapter, indexing_support=basic),
    )


class _LogLikelihood(xarray.backends.BackendArray):
    """The working likelihood as (chain, draw, tau, row). Most uses of a tree never read it."""

    def __init__(self, model: Model, run: Run) -> None:
        self._model, self._run = model, run
        self.shape, self.dtype = (*run.draws["scale"].shape, model.n_rows), np.dtype(float)

    def __deepcopy__(self, _: object) -> "_LogLikelihood":
        return self

    def __getitem__(self, key: Any) -> Any:
        return _lazy_reading().index(key, self.shape, raw_indexing_method=self._read)

    def _read(self, key: tuple[Any, ...]) -> Array:
        model, run, scale = self._model, self._run, scale_draws(self._run)
        if model.scale == "calibrated":
            warn(
                "Under the calibrated scale each fit has a log likelihood of its own making, so "
                "ArviZ's criteria cannot rank fits. Use staqr.compare(), or scale='estimate'."
            )
        if np.size(run.taus[key[2]]) > 1:
            warn(
                "ArviZ's criteria take the rows at several levels of tau as independent, so their "
                f"standard errors are too small. Pick one level with .sel(tau={run.taus[0]})."
            )
        result = np.empty((*np.empty(self.shape[:3])[key[:3]].shape, self.shape[3]))
        for rows, draws in Predictor.of(model, run, model.rows.frame).chunks():
            values = log_likelihood(model, run, rows, draws, scale).T
            result[..., rows] = values.reshape(*self.shape[:3], -1)[key[:3]]
        return np.asarray(result[..., key[3]])
