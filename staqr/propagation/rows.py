"""The sites and cavities of one partition's rows. No function here changes its arguments."""

from dataclasses import dataclass, replace

import numpy as np

from staqr.model.response import Response
from staqr.numerics import tilted
from staqr.numerics.jit import Array
from staqr.numerics.joint import JointDesign
from staqr.partitions.tally import Range
from staqr.posterior.level import Level

MOST_WIDENING = 1e4
"""How many times a cavity's variance can exceed the posterior's, within double precision."""

_REMOTE = 1e6


@dataclass(frozen=True, eq=False)
class Likelihood:
    """Each row's level, its ``1 / sigma``, and the weight that its site is expected to have."""

    taus: Array
    rates: Array
    expected: Array

    @classmethod
    def of(cls, level: Level, response: Response) -> "Likelihood":
        """Spell out a level whose scale is fixed, for one site of each row."""
        assert level.scale is not None
        own = level.rates / level.scale
        rates = response.weighted(own if response.copies is None else own / response.copies)
        return cls(level.asymmetries, rates, level.tau * (1 - level.tau) * own * rates)


@dataclass(frozen=True, eq=False)
class RowSites:
    """Each site's precision ``weights``, and the ``slopes`` of its logarithm at some centre.

    This is all that an iteration leaves behind of a row, with the fit's ``last`` move there.
    """

    weights: Array
    slopes: Array
    last: Array | None = None

    def sums(self, design: JointDesign, response: Response) -> tuple[Array, Array]:
        """Return the cross-products and the score."""
        copied = response.copied
        return design.gram(copied(self.weights)), design.totals(copied(self.slopes))

    def cavities(
        self,
        design: JointDesign,
        target: Array,
        posterior: tuple[Array, Array, Array],
        least: float,
    ) -> "Cavities":
        """Follow a ``posterior``: the centre, the step to the mean, and the selected inverse."""
        centre, step, covariance = posterior
        residual, change = target - design.product(centre), design.product(step)
        variance, slopes = design.variances(covariance), self.slopes.copy()
        rows = residual, variance, np.empty(len(change)), np.empty(len(change))
        tilted.cavities(change, self.weights, slopes, least, MOST_WIDENING, *rows)
        return Cavities(self.weights, slopes, *rows, change, self.last)


@dataclass(frozen=True, eq=False)
class Cavities:
    """The sites with their ``slopes`` at the posterior mean, and what goes with them.

    The ``residual`` and its ``variance`` are the posterior's. ``left_out`` and ``cavity`` are the
    same without the row's own site. The fit's ``change``, and the one ``before``, are in standard
    deviations.
    """

    weights: Array
    slopes: Array
    residual: Array
    variance: Array
    left_out: Array
    cavity: Array
    change: Array
    before: Array | None

    def motion(self) -> tuple[float, float, Range]:
        """Sum the change's squares and its agreement with the one before, and give its range."""
        change, before = self.change, self.before
        agreement = 0.0 if before is None else float((2 * change + before) @ before)
        return float(change @ change), agreement, Range.of(change)

    def unmoved(self) -> RowSites:
        """Return the sites as they are."""
        return self._sites(self.weights, self.slopes)

    def moved(
        self, likelihood: Likelihood, response: Response, floor: float, step: float
    ) -> RowSites:
        """Return the sites after a ``step`` towards the tilted moments."""
        score, curvature = np.empty((2, len(self.weights)))
        rows = likelihood.taus, likelihood.rates, response.sides
        tilted.moments(self.left_out, self.cavity, *rows, score, curvature)
        sites = self.weights.copy(), self.slopes.copy()
        tilted.move_sites(self.cavity, score, curvature, likelihood.expected, floor, step, *sites)
        return self._sites(*sites)

    def held_back(self, earlier: "Cavities", pushed: RowSites, share: float) -> RowSites:
        """Return the sites with only a ``share`` of how far the ``earlier`` slopes were pushed."""
        pushes = pushed.slopes - earlier.slopes
        return self._sites(self.weights, self.slopes - (1 - share) * pushes)

    def rescaled(self, factor: Array | float) -> "Cavities":
        """Multiply the logarithm of each site."""
        return replace(self, weights=self.weights * factor, slopes=self.slopes * factor)

    def log_evidence(self, likelihood: Likelihood, response: Response) -> float:
        """Sum the rows' parts of it, each with its site taken out and its likelihood put in."""
        masses = np.empty(len(self.weights))
        rows = likelihood.taus, likelihood.rates, response.sides
        tilted.log_masses(self.left_out, self.cavity, *rows, masses)
        masses += (np.log(self.cavity / self.variance) + self.cavity * self.slopes**2) / 2
        return float(response.copied(masses).sum())

    def pulled_in(self, unit: float) -> "Cavities":
        """Cut off residuals so large that their rows are linear in the predictor."""
        reach = _REMOTE * (np.sqrt(self.cavity) + unit)
        residual, left_out = np.clip([self.residual, self.left_out], -reach, reach)
        return replace(self, residual=residual, left_out=left_out)

    def _sites(self, weights: Array, slopes: Array) -> RowSites:
        return RowSites(weights, slopes, self.change.clip(-1e30, 1e30).astype(np.float32))
