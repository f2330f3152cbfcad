"""What expectation propagation prepares once for all quantiles."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

from staqr.calibration.centre import SharedGroups, share
from staqr.calibration.scale import Circumstances, Earlier, Lower, calibrate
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
        calibrated = model.scale == "calibrated"
        binary = model.response.latent and model.scale != "estimate"
        if not (calibrated or options.method == "ep" or (binary and options.method == "auto")):
            return None
        return cls.prepared(draft, model, n_quantiles, options, pace)

    @classmethod
    def prepared(
        cls, draft: Draft, model: Model, n_quantiles: int, options: Options, pace: Pace
    ) -> "Groundwork":
        """Find the ties, the curves' detail, and what the calibrated scale needs of the rows."""
        calibrated = model.scale == "calibrated"
        constants, tuned = options.constants, options.constants.calibration
        ties = Ties.of(model.rows.observed, model.training.count, tuned)
        sharable = Sharable.of(model, calibrated and not ties.atoms, constants)
        size = group_size(model, sharable.terms)
        first, test = sharable.unmixed(model), RunsTest.of(model, constants.checks)
        detail = find_detail(
            lambda knots: sharable.unmixed(draft.model(knots)), first, test, options, pace
        )
        start, circumstances = detail.start, Circumstances(ties, detail.design_effect)
        model, groups, ladder = sharable.mixed(start.joint.model, model), None, None
        if not calibrated:
            return cls(options, model, detail, circumstances, piloted_terms(model), size)

        ways = ways_of(model.dependence, model.rows.data, start.loo_residual, tuned)
        if sharable.terms:
            groups = share(start, sharable.marks(model), sharable.mixtures, tuned)
            detail = replace(detail, start=groups.start)
        if model.response.dropout_side:
            ladder = Ladder(detail.start, circumstances, groups, tuned)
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
        return cls(options, model, detail, circumstances, piloted_terms(fitted), size, *rest)

    @property
    def joint(self) -> JointModel:
        """The model of each quantile's own fit."""
        return self.detail.start.joint

    @property
    def ties(self) -> Ties:
        """The response's ties."""
        return self.circumstances.ties

    @property
    def centre(self) -> Centre | None:
        """The model of the groups that all quantiles share."""
        return self.groups.centre if self.groups else None

    def lower(self, tau: float) -> Lower | None:
        """Return what lower quantiles tell of rows that drop out."""
        return self.ladder.under(tau) if self.ladder else None

    def solve(self, tau: float) -> Solution:
        """Bring the sites to rest, and let them follow any stand-ins until those are too."""
        solution, constants = self._solve(tau, None), self.options.constants
        for _ in range(constants.pilot_rounds if self.piloted else 0):
            stand_ins = pilot.at_solution(solution, self.piloted, self.options)
            moved = solution.propagation.with_stand_ins(stand_ins)
            moved.measure()
            distance, moved.distance = moved.distance, math.inf
            solution = self._solve(tau, Earlier(solution.scale, moved))
            if distance < constants.pilot_settled:
                break
        return solution

    def _solve(self, tau: float, earlier: Earlier | None) -> Solution:
        start = self.detail.start_at(tau)
        if (model := start.joint.model).scale != "calibrated":
            return solve(start, tau, float(model.scale), earlier.propagation if earlier else None)
        observed = self.ladder.observed if self.ladder else model.rows.observed
        plain = WorkingLikelihood.plain(model.response, observed, tau, 1.0)
        plain = self.groups.offset(plain, tau) if self.groups else plain
        rows = replace(self.circumstances, lower=self.lower(tau))
        tuned = self.options.constants.calibration
        return calibrate(start, tau, plain, rows, tuned, earlier=earlier)
