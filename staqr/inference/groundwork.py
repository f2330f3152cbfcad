"""What expectation propagation prepares once for all quantiles."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from staqr.calibration.centre import SharedGroups, share
from staqr.calibration.scale import Circumstances, Lower, calibrate
from staqr.calibration.ties import Ties
from staqr.calibration.units import Way, ways_of
from staqr.checks.findings import Checks, few_units
from staqr.checks.runs import RunsTest
from staqr.checks.shares import Shares
from staqr.checks.tails import Tails
from staqr.inference import pilot
from staqr.inference.cost import Pace
from staqr.inference.detail import Detail, find_detail
from staqr.inference.groups import Sharable
from staqr.inference.lifetimes import Ladder
from staqr.inference.method import group_size, piloted_terms
from staqr.inference.options import Options
from staqr.model.build import Draft
from staqr.model.model import Model
from staqr.posterior.likelihood import WorkingLikelihood
from staqr.posterior.quantile import Centre
from staqr.propagation.joint import JointModel
from staqr.propagation.solution import Solution, solve
from staqr.propagation.start import LeastSquares


@dataclass(frozen=True, eq=False)
class Groundwork:
    """The ``model`` with the curves' ``detail``, the rows' ``circumstances``, and the ``checks``.

    The ``piloted`` terms have priors that are not normal, and get stand-ins from a short chain.
    Under the calibrated scale there may be ``ways`` in which rows are dependent, small ``groups``
    that all quantiles share, and a ``ladder`` of lower quantiles for rows that drop out.
    """

    options: Options
    model: Model
    detail: Detail
    circumstances: Circumstances
    piloted: list[int]
    group_size: Callable[[], float]
    checks: Checks | None = None
    ways: tuple[Way, ...] = ()
    groups: SharedGroups | None = None
    ladder: Ladder | None = None
    shared_names: tuple[str, ...] = ()

    @classmethod
    def of(
        cls, draft: Draft, model: Model, n_quantiles: int, options: Options, pace: Pace
    ) -> "Groundwork | None":
        """Return None if expectation propagation has no part in the fit."""
        if not ((calibrated := model.scale == "calibrated") or options.method == "ep"):
            return None
        constants, tuned = options.constants, options.constants.calibration
        ties = Ties.of(model.rows.observed, model.training.count, tuned)
        sharable = Sharable.of(model, calibrated and not ties.atoms, constants)
        size = group_size(model, sharable.terms)
        detail = find_detail(draft, model, RunsTest.of(model, constants.checks), options, pace)
        start, circumstances = detail.start, Circumstances(ties, detail.design_effect)
        model, groups, ladder = start.joint.model, None, None
        if not calibrated:
            return cls(options, model, detail, circumstances, piloted_terms(model), size)

        ways = ways_of(model.dependence, model.rows.data, start.loo_residual, tuned)
        if sharable.terms:
            groups = share(start, sharable.marks(model), tuned)
            detail = replace(detail, start=groups.start)
        if model.response.dropout_side:
            ladder = Ladder(start, circumstances, tuned)
        fitted = detail.start.joint.model
        checks = Checks(
            fitted,
            circumstances,
            Shares(fitted, ties, constants.checks, tuned.touching),
            Tails(fitted, sharable.names, constants.checks),
            detail.runs_test,
            RunsTest.of_dates(draft.dates, model, constants.checks),
            (*detail.findings, *few_units(ways, constants.checks)),
            start.tally,
            n_quantiles,
            constants.checks,
        )
        rest = checks, ways, groups, ladder, sharable.names
        return cls(options, model, detail, circumstances, piloted_terms(model), size, *rest)

    @property
    def joint(self) -> JointModel:
        """The model of each quantile's own fit."""
        return self.detail.start.joint

    @property
    def ties(self) -> Ties:
        """The response's ties."""
        return self.circumstances.ties

    @property
    def method(self) -> str:
        """The method that was asked for, except that "auto" draws no term from its stand-in."""
        return "mcmc" if self.piloted and self.options.method == "auto" else self.options.method

    @property
    def centre(self) -> Centre | None:
        """The model of the groups that all quantiles share."""
        return self.groups.centre if self.groups else None

    def lower(self, tau: float) -> Lower | None:
        """Return what lower quantiles tell of rows that drop out."""
        return self.ladder.under(tau) if self.ladder else None

    def solve(self, tau: float) -> tuple[Solution, pilot.Visited]:
        """Bring the sites to rest; and again with this quantile's stand-ins, if it needs any."""
        start, lower = self.detail.start_at(tau), self.lower(tau)
        solution = self._solve_from(start, tau, replace(self.circumstances, lower=lower))
        if not self.piloted:
            return solution, ()
        stand_ins, visited = pilot.at_solution(solution, self.piloted, self.options)
        start = LeastSquares.of(start.joint, stand_ins, start.target, start.design_effect)
        afresh = replace(self.circumstances, lower=Lower(lower.ranks, None) if lower else None)
        return self._solve_from(start, tau, afresh), visited

    def _solve_from(self, start: LeastSquares, tau: float, rows: Circumstances) -> Solution:
        model = start.joint.model
        if model.scale != "calibrated":
            return solve(start, tau, float(model.scale))
        observed = self.ladder.observed if self.ladder else model.rows.observed
        plain = WorkingLikelihood.plain(model.response, observed, tau, 1.0)
        plain = self.groups.offset(plain, tau) if self.groups else plain
        return calibrate(start, tau, plain, rows, self.options.constants.calibration)
