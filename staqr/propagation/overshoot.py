"""A guard on the step of the posterior mean.

Rows that all lie to one side of their fit have a slope and no curvature. The step that follows, as
in Newton's method, can land far beyond them, and the next one further still.
"""

import numpy as np

from staqr.model.response import Response
from staqr.numerics.jit import Array
from staqr.numerics.laplace import log_survival, total_loss
from staqr.propagation.evidence import Given


def share_to_keep(
    given: Given, response: Response, rows: tuple[Array, Array, Array, Array], slack: float
) -> float:
    """Return 1, or if the last step raised the penalised loss by over ``slack``, its best share.

    ``rows`` has the residuals after the step, the fit's change, the levels and ``1 / sigma``.
    """
    from scipy.optimize import minimize_scalar

    (residual, change, taus, rates), system = rows, given.prior.system
    bounded = np.flatnonzero(response.sides)
    sides, counts = response.sides[bounded], response.copied(np.ones(len(rates)))[bounded]
    exact = response.copied(rates) * (response.sides == 0)
    beyond = np.where(sides > 0, taus[bounded], 1 - taus[bounded])
    pulled = system.pull(given.precision, given.step)
    slope, curvature = pulled @ (given.mean - given.prior.mean), pulled @ given.step

    def loss(share: float) -> float:
        own = residual + (back := 1 - share) * change
        tails = counts @ log_survival(sides * own[bounded] * rates[bounded], beyond)
        return float(total_loss(own, exact, taus) - tails + back * (back * curvature / 2 - slope))

    if not loss(1.0) > loss(0.0) + slack:
        return 1.0
    return float(minimize_scalar(loss, bounds=(0, 1), method="bounded").x)
