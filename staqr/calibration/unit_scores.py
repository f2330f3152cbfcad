"""The scores and the bread of a fit, summed over each unit of dependent rows."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from staqr.calibration.constants import Constants
from staqr.calibration.units import Way
from staqr.model.model import Model
from staqr.model.responses.observations import Observations
from staqr.numerics.jit import Array
from staqr.posterior.gaussian import GaussianPosterior
from staqr.posterior.quantile import Approximation, Cavities
from staqr.posterior.system import System
from staqr.propagation.joint import JointModel
from staqr.terms.columns import codes_of
from staqr.terms.offers import Groups


@dataclass(frozen=True, eq=False)
class Equations:
    """What a ``posterior`` balances: the rows' ``scores`` and the pull of its ``prior``."""

    posterior: GaussianPosterior
    cavities: Cavities
    scores: Array
    bread_weights: Array
    prior: Any

    @classmethod
    def of(
        cls,
        system: System,
        fitted: Approximation,
        observed: Observations,
        scores: Array | None = None,
    ) -> "Equations":
        if (rows := fitted.cavities) is None:
            raise ValueError("Only a fit that has its rows can be clustered.")
        posterior = GaussianPosterior.of(system, fitted)
        scores = observed.copied(rows.site_slope if scores is None else scores)
        prior = system.prior_matrix(posterior.precision)
        return cls(posterior, rows, scores, observed.copied(rows.site_precision), prior)


def cluster_of_groups(term: Groups, model: Model, codes: Array) -> Array | None:
    """Return the cluster of each of a term's groups; None unless each lies within one."""
    groups = codes_of(model.rows.frame[term.group], term.labels)
    clusters = np.zeros(groups.max() + 1, dtype=np.int64)
    clusters[groups] = codes
    return clusters if (clusters[groups] == codes).all() else None


@dataclass(frozen=True, eq=False)
class UnitScores:
    """One way's ``influence`` as (unit, direction), and each coefficient's cell, or -1.

    The coefficients without a cell add the variance ``of_prior``.
    """

    way: Way
    influence: Array
    cells: Array
    of_prior: Array

    @classmethod
    def of(
        cls, joint: JointModel, rows: Any, equations: Equations, way: Way, directions: Array
    ) -> "UnitScores":
        system, posterior = equations.posterior.system, equations.posterior
        cells = np.full(system.size, -1)
        for term, member in zip(system.terms, system.members, strict=True):
            if not (groups := term.offers().groups) or term.offers().clusters:
                continue
            if (clusters := cluster_of_groups(groups, joint.model, way.codes)) is not None:
                of_effects = np.repeat(clusters, len(groups.effects))
                cells[member.ranks[: len(of_effects)]] = of_effects
        places = way.codes, np.arange(len(way.codes))
        summing = sparse.csr_array((equations.scores, places), shape=(way.count, len(way.codes)))
        sums = summing @ rows @ directions
        pulls, nested = system.pull(posterior.precision, posterior.mean), cells >= 0
        np.subtract.at(sums, cells[nested], pulls[nested, None] * directions[nested])
        of_prior = directions[~nested].T @ (equations.prior @ directions)[~nested]
        return cls(way, way.units(sums), cells, of_prior)

    def breads(
        self,
        rows: Any,
        equations: Equations,
        directions: Array,
        responses: Array,
        constants: Constants,
    ) -> Array | None:
        """Return each cell's share of the bread; None if the cells are too many to absorb much."""
        way, nested = self.way, self.cells >= 0
        size = way.count * directions.shape[1] ** 2
        if way.count > constants.most_units or size > constants.most_bread_entries:
            return None
        step = len(way.codes) // constants.density_rows + 1
        sample = np.argsort(way.codes, kind="stable")[::step]
        rows, weights = rows[sample], step * equations.bread_weights[sample, None]
        pulled = equations.prior @ responses
        left = np.vstack([rows @ directions, directions[nested]])
        right = np.vstack([weights * (rows @ responses), pulled[nested]])
        order = np.argsort(cells := np.append(way.codes[sample], self.cells[nested]), kind="stable")
        ends = np.cumsum(np.bincount(cells, minlength=way.count))[:-1]
        pairs = zip(np.split(left[order], ends), np.split(right[order], ends), strict=True)
        return np.array([first.T @ second for first, second in pairs])
