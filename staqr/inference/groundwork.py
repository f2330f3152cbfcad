"""What expectation propagation prepares once for all quantiles."""

from collections.abc import Callable
from dataclasses import dataclass

from staqr.calibration.scale import calibrate
from staqr.calibration.ties import Ties
from staqr.checks.findings import Checks
from staqr.inference import pilot
from staqr.inference.method import group_size, needs_chain
from staqr.inference.options import Options
from staqr.model.model import Model
from staqr.posterior.system import System
from staqr.propagation.joint import JointModel
from staqr.propagation.solution import Solution, solve
from staqr.propagation.start import LeastSquares


@dataclass(frozen=True, eq=False)
class Groundwork:
    """The ``start`` from least squares, the response's ``ties``, and the prepared ``checks``.

    The ``piloted`` terms have priors that are not normal, and get stand-ins from a short chain.
    """

    options: Options
    start: LeastSquares
    ties: Ties
    piloted: list[int]
    group_size: Callable[[], float]
    checks: Checks | None

    @classmethod
    def of(cls, model: Model, options: Options) -> "Groundwork | None":
        """Return None if expectation propagation has no part in the fit."""
        if not ((calibrated := model.scale == "calibrated") or options.method == "ep"):
            return None
        constants, system = options.constants, System.of(model, options.schedule.cholesky)
        joint, size = JointModel.of(model, system, constants.propagation), group_size(model)
        ties = Ties.of(model.rows.observed, model.training.count, constants.calibration)
        piloted = [k for k, term in enumerate(model.terms) if needs_chain(term, model.sizes[k])]
        start = LeastSquares.of(joint, pilot.at_median(joint, piloted, options) if piloted else {})
        reach = constants.calibration.touching
        checks = Checks(model, ties, constants.checks, reach) if calibrated else None
        return cls(options, start, ties, piloted, size, checks)

    @property
    def method(self) -> str:
        """The method that was asked for, except that "auto" draws no term from its stand-in."""
        return "mcmc" if self.piloted and self.options.method == "auto" else self.options.method

    def solve(self, tau: float) -> tuple[Solution, pilot.Visited]:
        """Bring the sites to rest; and again with this quantile's stand-ins, if it needs any."""
        solution = self._solve_from(self.start, tau)
        if not self.piloted:
            return solution, ()
        stand_ins, visited = pilot.at_solution(solution, self.piloted, self.options)
        return self._solve_from(LeastSquares.of(self.start.joint, stand_ins), tau), visited

    def _solve_from(self, start: LeastSquares, tau: float) -> Solution:
        if (scale := start.joint.model.scale) == "calibrated":
            return calibrate(start, self.ties, tau, self.options.constants.calibration)
        return solve(start, tau, float(scale))
