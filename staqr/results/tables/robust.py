"""Standard errors of linear coefficients that do not trust the working likelihood."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri, stdtrit

from staqr.calibration.clusters import Meat
from staqr.calibration.unit_scores import cluster_of_groups
from staqr.calibration.units import Way
from staqr.checks import wording
from staqr.checks.findings import few_units
from staqr.errors import StaqrError, warn
from staqr.inference.constants import Constants
from staqr.model.model import IN_MEMORY, Model
from staqr.numerics.jit import Array
from staqr.posterior.quantile import Cause, Finding
from staqr.posterior.run import Run
from staqr.posterior.system import System
from staqr.propagation.joint import JointModel
from staqr.results.criteria.likelihood import log_likelihood, scale_draws
from staqr.results.prediction.predictor import Predictor, tails
from staqr.results.tables import constants
from staqr.results.tables.summary import summary_table
from staqr.runtime.workers import one_blas_thread
from staqr.terms.offers import Groups


def summary_with_intervals(
    model: Model, run: Run, probability: float, adjusted: bool, cluster: Any
) -> pd.DataFrame:
    """Return the summary, with symmetric intervals from the robust errors that are asked for."""
    table, errors = summary_table(model, run, probability), {}
    if adjusted:
        errors["adj"] = adjusted_errors(model, run), ndtri(tails(probability)[1])
    if cluster is not None:
        model.require_rows("cluster=", IN_MEMORY)
        way = Way.of_clusters(
            cluster if isinstance(cluster, str) else "the column", _labels(model, cluster)
        )
        multiple = stdtrit(way.freedom, tails(probability)[1])
        errors["robust"] = clustered_errors(model, run, way), multiple
    for prefix, (by_tau, multiple) in errors.items():
        padded = np.full((len(by_tau), len(table) // len(by_tau)), np.nan)
        padded[:, : by_tau.shape[1]] = by_tau  # the hyperparameters, which follow, keep NaN
        reach = multiple * padded.ravel()
        table[f"{prefix}_lower"] = table["mean"] - reach
        table[f"{prefix}_upper"] = table["mean"] + reach
    return table


def coefficient_draws(model: Model, run: Run) -> Array:
    """Return the draws of the summary's coefficients as (draw, tau, coefficient)."""
    parts = [run.draws[term.name] for term in model.terms if term.tabulated]
    if not parts:
        raise StaqrError("This model has no linear coefficients.")
    return np.concatenate([part.reshape(-1, *part.shape[2:]) for part in parts], axis=-1)


def adjusted_errors(model: Model, run: Run) -> Array:
    """Return the sandwich errors of Yang, Wang and He (2016) as (tau, coefficient).

    The covariance is ``tau (1 - tau) / sigma^2 * S X'X S``, with ``S`` the posterior covariance.
    A row of ``X S`` is the covariance of its predictor with the coefficients, and in that form the
    formula extends to other terms and to a scale for each row. Groups vary between samples too, so
    their priors add a part. Calibrated draws have such a covariance already.
    """
    draws = coefficient_draws(model, run)
    if run.sandwiches:
        return np.asarray(draws.std(axis=0, ddof=int(len(draws) > 1)))
    model.require_rows("adjusted=True", "The default scale gives such intervals.")
    if (observed := model.rows.observed).any_bound:
        raise StaqrError("Adjusted intervals need a continuous response that is not censored.")
    predictor = Predictor.of(model, run, model.rows.frame)
    centred = (draws - draws.mean(axis=0)) / max(len(draws) - 1, 1)
    variances = np.empty(draws.shape[1:])
    for k, likelihood in enumerate(run.likelihoods):
        influence = sum(
            design.dot(part[:, :, k].reshape(len(draws), -1).T @ centred[:, k])
            for design, part in zip(predictor.designs, predictor.draws, strict=True)
        )
        rates, taus = likelihood.rates / run.draws["scale"][:, :, k].mean(), likelihood.taus
        meat = observed.weighted(taus * (1 - taus) * rates**2)
        meat = observed.weighted(meat) if observed.sampling else meat
        variances[k] = meat @ np.square(influence)
    for _, deviations in _deviations(model, run):
        covariances = _on_groups(deviations, draws)[0]
        variances += _summed_squares(covariances.reshape(-1, constants.BATCHES, *variances.shape))
    return _roots(variances)


def clustered_errors(model: Model, run: Run, way: Way) -> Array:
    """Return cluster-robust errors as (tau, coefficient).

    Unless the fit has a sandwich, they are the infinitesimal jackknife's (Ji, Lee and
    Rabe-Hesketh): a cluster's influence is the posterior covariance of its log likelihood with the
    coefficients, and of the log prior of the groups within it.
    """
    codes, n_clusters, draws = way.codes, way.count, coefficient_draws(model, run)
    if n_clusters < 2:
        raise StaqrError("Cluster-robust intervals need at least two clusters.")
    findings = list(few_units([way], Constants().checks))
    if run.sandwiches:
        with one_blas_thread:
            errors, few = _by_sandwich(model, run, way)
        findings += [Finding(Cause.FEW_INFORMING, name) for name in few]
    for text in wording.sentences(model, ((finding, 0.5) for finding in findings)):
        warn(text)
    if run.sandwiches:
        return errors

    batches, scale = _batched(draws), scale_draws(run)
    variances = np.zeros(draws.shape[1:])
    influence = np.zeros((n_clusters, constants.BATCHES, *variances.shape))
    for rows, predictor in Predictor.of(model, run, model.rows.frame).chunks():
        values = _batched(log_likelihood(model, run, rows, predictor, scale).transpose(2, 1, 0))
        np.add.at(influence, codes[rows], _covariances(values, batches))
    for term, deviations in _deviations(model, run):
        covariances, means = _on_groups(deviations, draws)
        if (clusters := cluster_of_groups(term, model, codes)) is None:
            variances += _summed_squares(covariances.reshape(-1, *influence.shape[1:]))
        else:
            np.subtract.at(influence, clusters, np.einsum("gebtj,tge->gbtj", covariances, means))
    influence -= influence.mean(axis=0)
    return _roots(variances + _summed_squares(influence) * n_clusters / (n_clusters - 1))


def _by_sandwich(model: Model, run: Run, way: Way) -> tuple[Array, list[str]]:
    """Return the errors, and the coefficients that rest on few clusters."""
    fitted, variances, few = run.as_fitted(model), [], list[str]()
    joint = JointModel.of(fitted, System.of(fitted, run.schedule.cholesky))
    for fit, sandwich in zip(run.fits, run.sandwiches, strict=True):
        meat = Meat(joint, run.centre, fit)
        effect = sandwich.dependent.design_effect if sandwich.dependent else 1.0
        dependent, at_level = meat.clustered([way], effect, Constants().calibration)
        few += [name for name in at_level if name not in few]
        variances.append(meat.reported_variances(dependent))
    return np.sqrt(variances), few


def _deviations(model: Model, run: Run) -> list[tuple[Groups, Array]]:
    """Return each group term's draws as (draw, tau, group, effect)."""
    shape = (run.schedule.chains * run.length, len(run.fits), -1)
    return [(g, run.draws[g.name].reshape(*shape, len(g.effects))) for g in model.groups]


def _on_groups(deviations: Array, draws: Array) -> tuple[Array, Array]:
    """Standardise the groups' effects by their spread, and see how the coefficients follow them.

    Returns the covariances as (group, effect, batch, tau, coefficient), and the effects' means.
    """
    spread = np.einsum("dtga,dtgb->tab", deviations, deviations) / deviations[:, 0, :, 0].size
    standard = deviations @ np.linalg.cholesky(np.linalg.inv(spread))
    covariances = _covariances(_batched(standard.reshape(*standard.shape[:2], -1)), _batched(draws))
    return covariances.reshape(*standard.shape[2:], *covariances.shape[1:]), standard.mean(axis=0)


def _batched(draws: Array) -> Array:
    """Centre draws, and cut their first axis into batches."""
    size, fewest = len(draws) // constants.BATCHES, constants.SHORTEST_BATCH * constants.BATCHES
    if len(draws) < fewest:
        raise StaqrError(f"This needs at least {fewest} draws. Use fit.extend().")
    centred: Array = (draws - draws.mean(axis=0))[: size * constants.BATCHES]
    return centred.reshape(constants.BATCHES, size, *draws.shape[1:])


def _covariances(values: Array, batches: Array) -> Array:
    """From two arrays (batch, draw, tau, column) to (value, batch, tau, coefficient)."""
    products = values.transpose(0, 2, 3, 1) @ batches.transpose(0, 2, 1, 3) / batches.shape[1]
    return np.asarray(products.transpose(2, 0, 1, 3))


def _summed_squares(estimates: Array) -> Array:
    """Sum the squares of what is estimated, as (unit, batch, ...), once in each batch.

    Squaring an estimate would add its Monte Carlo variance, which over thousands of units is not
    small. So each square is a product of estimates from different batches.
    """
    across = estimates.sum(axis=1) ** 2 - (estimates**2).sum(axis=1)
    return np.asarray(across.sum(axis=0) / (constants.BATCHES * (constants.BATCHES - 1)))


def _roots(variances: Array) -> Array:
    if (variances < 0).any():
        warn("Some robust intervals are NaN: there are too few draws. Use fit.extend().")
    return np.sqrt(np.where(variances < 0, np.nan, variances))


def _labels(model: Model, cluster: Any) -> Array:
    """Return the fitted rows' clusters, given a column's name, a Series or one label for each."""
    if isinstance(cluster, str):
        if cluster not in model.rows.data:
            raise StaqrError(
                f"The fit keeps only the columns that it uses, and {cluster!r} is not among them. "
                f"Pass the labels: cluster=data[{cluster!r}]."
            )
        cluster = model.rows.data[cluster]
    if isinstance(cluster, pd.Series) and cluster.index.is_unique:
        cluster = cluster.reindex(model.rows.data.index)
    elif isinstance(cluster, pd.Series) and len(cluster) > model.n_rows:
        cluster = _in_order(cluster, model.rows.data.index)
    if np.shape(cluster) != (model.n_rows,) or pd.isna(cluster).any():
        raise StaqrError(f"cluster must have a label for each of the {model.n_rows:,} fitted rows.")
    return np.asarray(cluster)


def _in_order(labels: pd.Series, index: pd.Index) -> pd.Series:
    """Find the fitted rows among more, whose index repeats, unless that leaves any in doubt."""

    def matched(step: int) -> pd.Series:
        rest = iter(zip(labels.index[::step], range(len(labels))[::step], strict=True))
        places = [next((k for name, k in rest if name == row), -1) for row in index[::step]]
        return labels.iloc[places[::step]] if min(places) >= 0 else labels

    first = matched(1)
    return first if first.equals(matched(-1)) else labels
