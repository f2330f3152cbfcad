"""How many parameters each term is worth: its effective degrees of freedom."""

import numpy as np
import pandas as pd

from staqr.model.model import Model
from staqr.numerics.jit import Array
from staqr.posterior.draws import split
from staqr.posterior.gaussian import GaussianPosterior
from staqr.posterior.quantile import Approximation
from staqr.posterior.run import Run
from staqr.posterior.system import System
from staqr.results.criteria.likelihood import log_likelihood
from staqr.results.prediction.predictor import Predictor
from staqr.results.tables import constants
from staqr.runtime.workers import one_blas_thread


def degrees_of_freedom(model: Model, run: Run) -> pd.DataFrame:
    """Return the trace of each term's part of the hat matrix: terms by taus.

    Terms with a line in the summary for each coefficient are left out.
    """
    shown = [k for k, term in enumerate(model.terms) if not term.tabulated]
    values = np.zeros((len(model.terms), len(run.fits)))
    if shown and run.approximations:  # where a prior is not normal, its stand-in counts
        with one_blas_thread:
            system = System.of(run.as_fitted(model), run.schedule.cholesky)
            values = np.column_stack([_exactly(model, system, fit) for fit in run.approximations])
            if centre := run.centre:  # deviations take their share of what the centre leaves
                shared = np.array([marks.all() for marks in split(model, centre.shared)])
                system = system.with_terms(centre.normal_terms)
                of_centre = shared * _exactly(model, system, centre.approximation)
                values += of_centre[:, None] * (1 - values / np.array(model.sizes)[:, None])
    elif shown:
        values = _from_draws(model, run)
    return pd.DataFrame(values[shown], [model.terms[k].name for k in shown], run.taus)


def _exactly(model: Model, system: System, fitted: Approximation) -> Array:
    """Return each term's free coefficients less ``tr(S K)``, for covariance S and its prior K."""
    posterior = GaussianPosterior.of(system, fitted)
    counts = []
    for term, member in zip(model.terms, system.members, strict=True):
        held = 0 if (constraints := term.constraints()) is None else len(constraints)
        counts.append(posterior.freedom[member.ranks].sum() - held)
    return np.array(counts)


def _from_draws(model: Model, run: Run) -> Array:
    """Sum the covariances of each term's effect with the slope of minus the log likelihood.

    By Stein's identity that is the same trace, and it needs no prior.
    """
    n_draws, n_taus = run.schedule.chains * run.length, len(run.fits)
    kept = np.unique(np.linspace(0, n_draws - 1, constants.FREEDOM_DRAWS).astype(int))
    rows = np.arange(model.n_rows)[:: model.n_rows // constants.FREEDOM_ROWS + 1]
    scale, nudge = run.draws["scale"].reshape(n_draws, n_taus)[kept].T, 1e-6 * model.response.unit
    whole = Predictor.of(model, run, model.rows.frame.iloc[rows])
    draws = [term.reshape(n_draws, n_taus, -1)[kept].transpose(2, 1, 0) for term in whole.draws]
    pairs = [(design.distinct(), design.index) for design in whole.designs]
    totals = np.zeros((len(draws), n_taus))
    n_chunks = 1 + len(rows) * n_taus // constants.FREEDOM_CHUNK
    for part in np.array_split(np.arange(len(rows)), n_chunks):
        shape = len(part), n_taus, -1
        effects = [
            (matrix[index[part]] @ coefficients.reshape(len(coefficients), -1)).reshape(shape)
            for (matrix, index), coefficients in zip(pairs, draws, strict=True)
        ]
        low, high = (
            log_likelihood(model, run, rows[part], np.sum(effects, axis=0) + step, scale)
            for step in (-nudge, nudge)
        )
        slopes = (low - high) / (2 * nudge)
        slopes -= slopes.mean(axis=2, keepdims=True)
        totals += [np.einsum("rtd,rtd->t", effect, slopes) for effect in effects]
    return np.asarray(totals * model.n_rows / len(rows) / max(len(kept) - 1, 1))
