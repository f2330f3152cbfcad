"""The fits at lower levels that tell the ranks of rows that dropped out."""

from dataclasses import replace

from staqr.calibration.centre import SharedGroups
from staqr.calibration.constants import Constants
from staqr.calibration.lifetimes import Ranks, beyond_all
from staqr.calibration.scale import Circumstances, Lower, calibrate
from staqr.posterior.likelihood import WorkingLikelihood
from staqr.propagation.start import LeastSquares


class Ladder:
    """Rough fits at fixed levels, each from the one before, which all quantiles share.

    They are fitted to what is ``observed`` once the rows that dropped out lie beyond all others.
    """

    def __init__(
        self,
        start: LeastSquares,
        circumstances: Circumstances,
        groups: SharedGroups | None,
        constants: Constants,
    ) -> None:
        self._start, self._circumstances, self._groups = start, circumstances, groups
        self._constants = replace(constants, scale_settled=constants.rung_settled)
        self._response, observed = start.joint.model.response, start.joint.observed
        self.observed = beyond_all(observed, side := self._response.dropout_side)
        self._rungs = [Lower(Ranks.unknown(observed, side), None)]

    def under(self, tau: float) -> Lower:
        """Return the highest rung that lies well under a quantile, and climb to it if need be."""
        step, rungs = self._constants.rung_step, self._rungs
        count = int(rungs[0].ranks.mirrored(tau) / step + 0.25)
        while len(rungs) <= count:
            lower = rungs[-1]
            level = lower.ranks.mirrored((len(rungs) - 0.5) * step)
            plain = WorkingLikelihood.plain(self._response, self.observed, level, 1.0)
            plain = self._groups.offset(plain, level) if self._groups else plain
            circumstances = replace(self._circumstances, lower=lower)
            rung = calibrate(
                self._start, level, plain, circumstances, self._constants, settle=False
            )
            ranks = lower.ranks.raised(rung.likelihood, rung.propagation.rows.loo_residual)
            rungs.append(Lower(ranks, rung))
        return rungs[count]
