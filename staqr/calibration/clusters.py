"""The sandwich of a calibrated fit when rows are independent only between clusters."""

import numpy as np
from scipy import sparse

from staqr.model.model import Model
from staqr.numerics.jit import Array
from staqr.propagation.evidence import Given
from staqr.propagation.system import System
from staqr.sampler.level import Level
from staqr.terms.contract import GroupTerm


def cluster_of_groups(term: GroupTerm, model: Model, codes: Array) -> Array | None:
    """Return the cluster of each of a term's groups; None unless each lies within one."""
    design = model.designs[model.terms.index(term)]
    groups = design.columns[design.runs()[design.index], 0] // len(term.effects)
    clusters = np.zeros(groups.max() + 1, dtype=np.int64)
    clusters[groups] = codes
    return clusters if (clusters[groups] == codes).all() else None


def clustered_variances(
    model: Model, system: System, level: Level, deviations: dict[str, Array], codes: Array
) -> Array:
    """Return the variance of each coefficient in the summary.

    A cluster's influence is the inverse bread times its summed scores. The prior of a group that
    lies within a cluster is part of that cluster's score; every other prior enters the meat as it
    is. ``deviations`` has each group term's draws as (draw, group, effect).
    """
    assert level.surrogate is not None
    assert level.sandwich is not None
    response, design, count = model.response, system.design, codes.max() + 1
    given = Given.restored(system, response, level.surrogate)
    maps, hosted = _reporting(model)
    bread = system.normal(design.gram(level.sandwich.bread), given.precision)
    sensitivity = bread.solve(system.in_block_order(maps))
    scores = response.copied(level.surrogate.slopes)
    # A score averaged over the posterior varies less than one at the truth.
    missing = np.maximum(level.sandwich.meat - scores**2, 0)
    influence, variances = np.empty((count, maps.shape[1])), np.zeros(maps.shape[1])
    for j, column in enumerate(sensitivity.T):
        rows = design.product(np.ascontiguousarray(column))
        influence[:, j], variances[j] = np.bincount(codes, scores * rows, count), missing @ rows**2

    precision, pulls = (
        given.precision.copy(),
        system.pull(given.precision, given.mean - given.prior.mean),
    )
    for term, member in zip(model.terms, system.members, strict=True):
        if not isinstance(term, GroupTerm):
            continue
        draws, hosts = deviations[term.name], hosted[term.name]
        if (clusters := cluster_of_groups(term, model, codes)) is None:
            variances += ((draws @ hosts) ** 2).mean(axis=(0, 1)) / draws.shape[1]
            continue
        ranks = member.ranks[: draws[0].size].reshape(draws.shape[1:])
        own = draws.mean(axis=0) @ hosts / len(ranks)
        np.add.at(
            influence, clusters, own - np.einsum("ge,gej->gj", pulls[ranks], sensitivity[ranks])
        )
        precision[member.prior] = 0.0
    prior = sparse.csr_array((precision, system.block.entries[:, :2].T), shape=(system.size,) * 2)
    variances += np.einsum("ij,ij->j", sensitivity, prior @ sensitivity)
    return np.asarray(variances + count * influence.var(axis=0, ddof=1))


def _reporting(model: Model) -> tuple[Array, dict[str, Array]]:
    """Return the map from working coefficients to the summary's, and from group terms' means."""
    sizes = {t.name: d.size for t, d in zip(model.terms, model.designs, strict=True) if t.tabulated}

    def among_all(parts: dict[str, Array], rows: int) -> Array:
        return np.hstack([parts.get(name, np.zeros((rows, size))) for name, size in sizes.items()])

    def host(column: str) -> Array:
        return among_all({name: v[None] for name, v in model.hosts.get(column, {}).items()}, 1)

    maps, hosted = [], {}
    for term, design in zip(model.terms, model.designs, strict=True):
        own = among_all({}, design.size)
        if term.tabulated:
            shown, amounts = term.report(np.eye(design.size), {})
            own = among_all({term.name: shown}, design.size)
            own = own + sum(amount[:, None] * host(column) for column, amount in amounts.items())
        elif isinstance(term, GroupTerm):
            hosted[term.name] = hosts = np.vstack([host(effect) for effect in term.effects])
            groups = len(next(iter(term.axes().values())))
            own[: groups * len(hosts)] = np.tile(hosts / groups, (groups, 1))
        maps.append(own)
    return np.vstack(maps), hosted
