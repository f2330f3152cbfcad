"""A guard on the step of the posterior mean.

Rows that all lie to one side of their fit have a slope and no curvature. The step that follows, as
in Newton's method, can land far beyond them, and the next one further still.
"""

from dataclasses import dataclass

import numpy as np

from staqr.model.response import Response
from staqr.numerics.jit import Array
from staqr.numerics.laplace import log_survival, total_loss
from staqr.partitions.parts import Parts
from staqr.propagation.evidence import Given
from staqr.propagation.rows import Cavities, Likelihood


class Overshoot:
    """The penalised loss along the step that led to a posterior."""

    def __init__(self, given: Given, rows: Parts[Cavities], likelihood: Parts[Likelihood]) -> None:
        self._given, self._rows, self._likelihood = given, rows, likelihood
        self._ends = rows.later(_ends, likelihood, given.prior.system.response)

    def share_to_keep(self) -> float:
        """Return 1, or if the step clearly raised the loss, its best share."""
        from scipy.optimize import minimize_scalar

        given, system = self._given, self._given.prior.system
        pulled = system.pull(given.precision, given.step)
        slope, curvature = pulled @ (given.mean - given.prior.mean), pulled @ given.step
        after, before, parameters = self._ends()
        # The posterior mean may have more loss than the mode: about one for each free parameter.
        if not after > before + curvature / 2 - slope + 1 + parameters:
            return 1.0
        line = self._rows.map(_Line.of, self._likelihood, system.response).kept()

        def loss(share: float) -> float:
            back = 1 - share
            return float(line.total(_Line.loss, back) + back * (back * curvature / 2 - slope))

        return float(minimize_scalar(loss, bounds=(0, 1), method="bounded").x)


@dataclass(frozen=True, eq=False)
class _Line:
    """The residuals after the step, the fit's change, and the rates of exact and bounded rows."""

    residual: Array
    change: Array
    taus: Array
    exact: Array
    bounded: Array
    signed_rates: Array
    counts: Array

    @classmethod
    def of(cls, rows: Cavities, likelihood: Likelihood, response: Response) -> "_Line":
        rates, bounded = likelihood.rates, np.flatnonzero(response.sides)
        return cls(
            rows.residual,
            rows.change * np.sqrt(rows.variance),
            likelihood.taus,
            response.copied(rates) * (response.sides == 0),
            bounded,
            response.sides[bounded] * rates[bounded],
            response.copied(np.ones(len(rates)))[bounded],
        )

    def loss(self, back: float) -> float:
        own, taus = self.residual + back * self.change, self.taus[self.bounded]
        beyond = np.where(self.signed_rates > 0, taus, 1 - taus)
        tails = self.counts @ log_survival(own[self.bounded] * self.signed_rates, beyond)
        return float(total_loss(own, self.exact, self.taus) - tails)


def _ends(rows: Cavities, likelihood: Likelihood, response: Response) -> tuple[float, float, float]:
    line = _Line.of(rows, likelihood, response)
    return line.loss(0.0), line.loss(1.0), float(response.copied(rows.weights) @ rows.variance)
