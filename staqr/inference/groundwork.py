"""What expectation propagation prepares once for all quantiles."""

from collections.abc import Callable
from dataclasses import dataclass

from staqr.calibration.scale import calibrate
from staqr.calibration.ties import Ties
from staqr.checks.findings import Checks
from staqr.checks.runs import RunsTest
from staqr.inference import pilot
from staqr.inference.cost import Pace
from staqr.inference.detail import Detail, find_detail
from staqr.inference.method import group_size, piloted_terms
from staqr.inference.options import Options
from staqr.model.build import Draft
from staqr.model.model import Model
from staqr.propagation.joint import JointModel
from staqr.propagation.solution import Solution, solve
from staqr.propagation.start import LeastSquares


@dataclass(frozen=True, eq=False)
class Groundwork:
    """The curves' ``detail`` from least squares, the response's ``ties``, and the ``checks``.

    The ``piloted`` terms have priors that are not normal, and get stand-ins from a short chain.
    """

    options: Options
    detail: Detail
    ties: Ties
    piloted: list[int]
    group_size: Callable[[], float]
    checks: Checks | None

    @classmethod
    def of(
        cls, draft: Draft, model: Model, n_quantiles: int, options: Options, pace: Pace
    ) -> "Groundwork | None":
        """Return None if expectation propagation has no part in the fit."""
        if not ((calibrated := model.scale == "calibrated") or options.method == "ep"):
            return None
        constants, size = options.constants, group_size(model)
        ties = Ties.of(model.rows.observed, model.training.count, constants.calibration)
        runs_test = RunsTest(model, constants.checks)
        detail = find_detail(draft, model, runs_test, options, pace)
        model, checks = detail.start.joint.model, None
        if calibrated:
            reach, tally = constants.calibration.touching, detail.start.tally
            checks = Checks(
                model, ties, runs_test, detail.findings, n_quantiles, constants.checks, reach, tally
            )
        return cls(options, detail, ties, piloted_terms(model), size, checks)

    @property
    def joint(self) -> JointModel:
        """The model with the knots that it needs."""
        return self.detail.start.joint

    @property
    def method(self) -> str:
        """The method that was asked for, except that "auto" draws no term from its stand-in."""
        return "mcmc" if self.piloted and self.options.method == "auto" else self.options.method

    def solve(self, tau: float) -> tuple[Solution, pilot.Visited]:
        """Bring the sites to rest; and again with this quantile's stand-ins, if it needs any."""
        solution = self._solve_from(start := self.detail.start_at(tau), tau)
        if not self.piloted:
            return solution, ()
        stand_ins, visited = pilot.at_solution(solution, self.piloted, self.options)
        return self._solve_from(LeastSquares.of(start.joint, stand_ins), tau), visited

    def _solve_from(self, start: LeastSquares, tau: float) -> Solution:
        if (scale := start.joint.model.scale) == "calibrated":
            return calibrate(start, self.ties, tau, self.options.constants.calibration)
        return solve(start, tau, float(scale))
