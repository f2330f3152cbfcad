"""The sandwich of a calibrated fit when rows are independent only between clusters."""

import numpy as np
from scipy import sparse

from staqr.model.model import Model
from staqr.numerics.jit import Array
from staqr.posterior.gaussian import GaussianPosterior
from staqr.posterior.quantile import QuantileFit
from staqr.propagation.joint import JointModel
from staqr.terms.columns import codes_of
from staqr.terms.offers import Groups


def cluster_of_groups(term: Groups, model: Model, codes: Array) -> Array | None:
    """Return the cluster of each of a term's groups; None unless each lies within one."""
    groups = codes_of(model.rows.frame[term.group], term.labels)
    clusters = np.zeros(groups.max() + 1, dtype=np.int64)
    clusters[groups] = codes
    return clusters if (clusters[groups] == codes).all() else None


def clustered_variances(joint: JointModel, fit: QuantileFit, codes: Array) -> Array:
    """Return the variance of each coefficient in the summary.

    A cluster's influence is the inverse bread times its summed scores. The prior of a group that
    lies within a cluster is part of that cluster's score; every other prior enters the meat as it
    is, and so does one that ties the groups to further coefficients.
    """
    model, system, design, count = joint.model, joint.system, joint.design, codes.max() + 1
    approximation, sandwich = fit.approximation, fit.sandwich
    if not (approximation and approximation.cavities and sandwich) or sandwich.meat_weights is None:
        raise ValueError("Only a calibrated fit that has its rows can be clustered.")
    posterior, maps = GaussianPosterior.of(system, approximation), _reporting(model)
    bread = system.normal(system.as_gram(sandwich.bread), posterior.precision)
    sensitivity = bread.solve(system.in_block_order(maps))
    scores = joint.observed.copied(approximation.cavities.site_slope)
    # A score averaged over the posterior varies less than one at the truth.
    missing = np.maximum(sandwich.meat_weights - scores**2, 0)
    influence, variances = np.empty((count, maps.shape[1])), np.zeros(maps.shape[1])
    for j, column in enumerate(sensitivity.T):
        rows = design.product(np.ascontiguousarray(column))
        influence[:, j], variances[j] = np.bincount(codes, scores * rows, count), missing @ rows**2

    precision = posterior.precision.copy()
    pulls = system.pull(precision, posterior.mean - posterior.prior.mean)
    for term, member in zip(model.terms, system.members, strict=True):
        groups = term.offers().groups
        if not groups or len(member.ranks) > len(groups.labels) * len(groups.effects):
            continue
        if (clusters := cluster_of_groups(groups, model, codes)) is None:
            continue
        ranks = member.ranks.reshape(len(clusters), -1)
        np.subtract.at(
            influence, clusters, np.einsum("ge,gej->gj", pulls[ranks], sensitivity[ranks])
        )
        precision[member.prior] = 0.0
    prior = sparse.csr_array((precision, system.block.entries[:, :2].T), shape=(system.size,) * 2)
    variances += np.einsum("ij,ij->j", sensitivity, prior @ sensitivity)
    return np.asarray(variances + count * influence.var(axis=0, ddof=1))


def _reporting(model: Model) -> Array:
    """Return the matrix from the working coefficients, as rows, to those of the summary."""
    sizes = model.sizes
    shown = np.repeat([term.tabulated for term in model.terms], sizes)
    maps, start = np.zeros((len(shown), shown.sum())), 0
    for term, rows in zip(model.terms, np.split(maps, np.cumsum(sizes)[:-1]), strict=True):
        if term.tabulated:
            reported, amounts = term.report(np.eye(len(rows)), {})
            rows[:, start : (start := start + len(rows))] = reported
            for column, amount in amounts.items():
                rows[:, model.terms[0].columns.index(column)] += amount
    return maps
