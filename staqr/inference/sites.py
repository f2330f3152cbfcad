"""The sampler on the sites: its chains for terms whose prior is not normal.

The sites are a normal likelihood, so a sweep has no latent weights to draw or to be slowed by.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from staqr.inference.constants import Constants
from staqr.inference.held import Held
from staqr.model.model import Model
from staqr.numerics.design import Design
from staqr.numerics.jit import Array
from staqr.posterior.condensed import Condensed
from staqr.posterior.gaussian import GaussianPosterior
from staqr.posterior.likelihood import NormalLikelihood
from staqr.posterior.quantile import Cavities, Centre
from staqr.sampler.problem import Problem, normal_problem
from staqr.terms.contract import Term


@dataclass(frozen=True, eq=False)
class SiteProblem:
    """A ``problem`` in the model's terms at these ``positions``.

    The others are integrated out if the sites are ``condensed``. If not, there are no others: each
    site is a row.
    """

    problem: Problem
    positions: Sequence[int]
    condensed: Condensed | None


@dataclass(frozen=True, eq=False)
class SiteModel:
    """Makes the problems of one ``model``, whose ``chained`` terms have stand-ins under EP."""

    model: Model
    chained: Sequence[int]
    cholesky: str
    constants: Constants

    @property
    def condenses(self) -> bool:
        """Whether the chained terms are small enough for dense algebra, and need no rows."""
        model, size = self.model, sum(self.model.sizes[k] for k in self.chained)
        small = size <= self.constants.most_condensed or model.summary is not None
        return small and not any(model.terms[k]._reads_rows for k in self.chained)

    def at(
        self, posterior: GaussianPosterior, rows: Cavities | None, tau: float, scale: float
    ) -> SiteProblem:
        """Prepare one quantile's sites, which lead to this ``posterior``."""
        model = self.model
        if not self.condenses:
            if rows is None:
                raise ValueError("These terms need the site of each row.")
            return self._by_rows(model.terms, *_as_rows(model, posterior, rows), tau, scale)
        condensed = Condensed.of(posterior, self.chained)
        ends = np.cumsum([model.sizes[k] for k in self.chained])[:-1]
        designs = [Design.of(part) for part in np.split(condensed.design, ends, axis=1)]
        values = condensed.response
        likelihood = NormalLikelihood.of(values, np.ones(len(values)), tau, scale, self._unit)
        terms = [model.terms[k] for k in self.chained]
        problem = normal_problem(terms, designs, likelihood, self.cholesky, self.constants.sampler)
        return SiteProblem(problem, self.chained, condensed)

    def of_values(self, values: Array, precision: Array) -> SiteProblem:
        """Prepare a normal regression of these ``values``."""
        return self._by_rows(self.model.terms, values, precision, 0.5, self._unit)

    def of_centre(self, centre: Centre, posterior: GaussianPosterior) -> SiteProblem:
        """Prepare the centre's normal model with the mixtures' true prior."""
        if (rows := centre.approximation.cavities) is None:
            raise ValueError("A mixture needs the site of each row.")
        model, stand_ins = self.model, centre.approximation.stand_ins
        terms = [Held(t, *stand_ins[k]) if k in stand_ins else t for k, t in enumerate(model.terms)]
        return self._by_rows(terms, *_as_rows(model, posterior, rows), 0.5, self._unit)

    def _by_rows(
        self, terms: Sequence[Term], values: Array, precision: Array, tau: float, scale: float
    ) -> SiteProblem:
        likelihood = NormalLikelihood.of(values, precision, tau, scale, self._unit)
        designs, tuned = self.model.rows.designs, self.constants.sampler
        problem = normal_problem(terms, designs, likelihood, self.cholesky, tuned)
        return SiteProblem(problem, range(len(terms)), None)

    @property
    def _unit(self) -> float:
        return self.model.response.unit


def _as_rows(model: Model, posterior: GaussianPosterior, rows: Cavities) -> tuple[Array, Array]:
    """Return the mean of each row's site, and the precision of all its copies."""
    pairs = zip(model.rows.designs, posterior.system.members, strict=True)
    fitted = sum(design.dot(posterior.mean[member.ranks]) for design, member in pairs)
    precision = model.rows.observed.copied(rows.site_precision)
    return fitted + rows.site_slope / rows.site_precision, precision
