"""Joint tests of terms, by Wald's statistic ``T = m' V^- m`` on the draws' mean and covariance.

A curve, a surface or a field is shrunk, so each of its directions adds less than 1 to the mean of
``T``. Together they add its effective degrees of freedom, and ``T`` is taken as chi-squared with as
many (Wood, 2013).
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.stats import f as fisher

from staqr.errors import StaqrError, warn
from staqr.model.model import Model, checked
from staqr.numerics.jit import Array
from staqr.results.prediction.quantiles import Quantiles
from staqr.results.prediction.selection import formula_terms
from staqr.results.questions import constants
from staqr.results.questions.differences import require_joint
from staqr.results.tables.freedom import degrees_of_freedom
from staqr.terms.contract import INTERCEPT, Term

_COLUMNS = ["statistic", "df", "p"]


class _Tested(NamedTuple):
    """A term's ``draws`` as (draw, tau, direction), and its degrees of ``freedom`` at each tau.

    The directions of a shrunk term come in the order of their sizes.
    """

    name: str
    draws: Array
    freedom: Array


def by_level(quantiles: Quantiles) -> pd.DataFrame:
    """Test at each level that each term is zero."""
    run, terms = quantiles.run, list(_tested(quantiles))
    if not run.sandwiches:
        warn(
            "These tests take the working likelihood at its word, so their p-values may be far "
            "off. Under the default scale of a continuous response they are calibrated."
        )
    rows = {
        (tau, term.name): _wald(term.draws[:, k], term.freedom[k])
        for k, tau in enumerate(run.taus)
        for term in terms
    }
    index = pd.MultiIndex.from_tuples(rows, names=["tau", "term"])
    return pd.DataFrame(rows.values(), index, _COLUMNS)


def across_levels(quantiles: Quantiles) -> pd.DataFrame:
    """Test that each term, and then that all of them, are the same at every level."""
    if (count := len(quantiles.taus)) < 2:
        raise StaqrError("A test across levels needs a fit of two or more.")
    require_joint(quantiles, list(range(count)), by_row=False)
    steps = {}
    for name, draws, freedom in _tested(quantiles):
        leading = draws[:, :, : min(round(freedom.mean()), constants.MOST_COMPARED)]
        steps[name] = np.diff(leading, axis=1).reshape(len(draws), -1)
    steps["all"] = np.hstack([*steps.values()])
    rows = [_wald(draws, draws.shape[1]) for draws in steps.values()]
    return pd.DataFrame(rows, pd.Index(steps, name="term"), _COLUMNS)


def _tested(quantiles: Quantiles) -> Iterator[_Tested]:
    """Yield the terms but for the intercept, groups, and those with a prior that is not normal."""
    model, run = quantiles.model, quantiles.run
    freedom, n_terms = degrees_of_freedom(model, run), 0
    for name, (term, marked) in formula_terms(model).items():
        offers, draws = term.offers(), run.draws[term.name]
        if (
            name == INTERCEPT
            or offers.groups
            or offers.shrinks
            or offers.inclusion
            or not term.gaussian
        ):
            continue
        draws, n_terms = draws.reshape(-1, *draws.shape[2:]), n_terms + 1
        if marked is None:
            yield _Tested(
                name, _principal(model, term, draws), freedom.loc[name].clip(1).to_numpy()
            )
        else:
            yield _Tested(name, draws[:, :, marked], np.full(len(run.fits), marked.sum()))
    if not n_terms:
        raise StaqrError(
            "This model has no term to test. For a lasso or a selection see fit.selected() and "
            "fit.inclusion(), and for random effects their variance in fit.summary()."
        )


def _principal(model: Model, term: Term, draws: Array) -> Array:
    """Turn coefficients into the principal components of the effect's uncertainty on its grid."""
    grid = term.grid(model.frame_outline)
    grid = grid.sample(min(len(grid), constants.TESTED_POINTS), random_state=0)
    effects = checked(term, term.design(grid), len(grid)).dot(draws.reshape(-1, draws.shape[2]).T)
    effects = effects.reshape(len(grid), *draws.shape[:2])
    errors = (effects - effects.mean(axis=1, keepdims=True)).reshape(len(grid), -1)
    sizes = np.sqrt(np.mean(errors**2, axis=1, keepdims=True))
    sizes[sizes == 0] = 1.0
    variances, axes = np.linalg.eigh((errors / sizes) @ (errors / sizes).T)
    count = min(
        np.count_nonzero(variances > 1e-10 * variances[-1]),
        len(draws) // constants.DRAWS_PER_DIRECTION,
    )
    return np.asarray(np.tensordot(effects, axes[:, ::-1][:, : max(count, 1)] / sizes, (0, 0)))


def _wald(draws: Array, freedom: float) -> tuple[float, float, float]:
    """Return ``T``, its degrees of freedom and its p-value, allowing for the number of draws."""
    count, size = draws.shape
    if count < constants.DRAWS_PER_DIRECTION * size:
        needed = math.ceil(constants.DRAWS_PER_DIRECTION * size / 100) * 100
        raise StaqrError(f"This test needs {needed:,} draws in all. Add some with fit.extend().")
    means = (standard := draws / draws.std(axis=0)).mean(axis=0)
    precision = np.linalg.pinv(np.atleast_2d(np.cov(standard.T)), hermitian=True)
    statistic = float(means @ precision @ means) * (count - size) / (count - 1)  # as Hotelling's
    freedom = min(float(freedom), size)
    return statistic, freedom, float(fisher.sf(statistic / freedom, freedom, count - size))
