"""All checks of a calibrated fit."""

from staqr.calibration.atoms import Pinned
from staqr.calibration.scale import CalibratedSolution
from staqr.calibration.ties import TiedRows, Ties
from staqr.checks.constants import Constants
from staqr.checks.shares import Shares
from staqr.checks.tails import Tails
from staqr.model.model import Model
from staqr.numerics.jit import Array
from staqr.partitions.sharded import later, summed
from staqr.posterior.quantile import Cause, Finding


class Checks:
    """Prepares once what the checks of all quantiles share."""

    def __init__(self, model: Model, ties: Ties, constants: Constants, reach: float) -> None:
        self._ties, self._constants = ties, constants
        self._shares, self._tails = Shares(model, ties, constants, reach), Tails(model, constants)

    def findings(
        self, solution: CalibratedSolution, loo_residual: Array, pinned: Pinned
    ) -> tuple[Finding, ...]:
        """Check one quantile. In an atom the sites need not rest, since it holds the fit."""
        of_shares = self._shares.ask(solution, loo_residual)
        rounding = later(_pinned_rounding, self._ties.rows, pinned.rows)
        findings = [*self._tails.findings(solution), *of_shares()]
        if self._ties.any and rounding():
            findings.append(Finding(Cause.COARSE_ROUNDING))
        distance = max(solution.propagation.distance, solution.scale_distance)
        if distance > self._constants.unsettled and not pinned.in_atom:
            findings.append(Finding(Cause.UNSETTLED))
        return tuple(findings)


@summed
def _pinned_rounding(ties: TiedRows, pinned: Array) -> float:
    return float(ties.rounding[pinned].sum())
