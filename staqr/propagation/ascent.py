"""The climb of the log variances to the mode of the evidence, while the sites still move."""

import numpy as np

from staqr.posterior.gaussian import GaussianPosterior
from staqr.posterior.prior import Prior
from staqr.propagation.constants import Constants


class Ascent:
    """Damped Newton steps. ``distance`` is what the last one means for the fitted values."""

    def __init__(self, prior: Prior, constants: Constants) -> None:
        self.log_variances, self.distance, self._constants = prior.start, 0.0, constants
        self._terms = [prior.owners == k for k in np.unique(prior.owners)]
        self._move, self._damping = np.zeros(len(prior.start)), np.ones(len(prior.start))
        self._measured_at, self._age = prior.start + np.inf, 0

    def step(self, posterior: GaussianPosterior) -> None:
        """Move the ``log_variances``. One that swings back and forth gets shorter steps."""
        if not len(here := self.log_variances):
            return
        self._age, constants = self._age + 1, self._constants
        young, old = constants.stale_steps
        reach = constants.stale_distance * (1 + (self._age < young))
        if abs(here - self._measured_at).max() > reach or self._age > old:
            self._covariance, self._measured_at, self._age = posterior.laplace_covariance(), here, 0
        slope = posterior.gradient()
        move = self._covariance @ slope
        self.distance = float(np.sqrt(move @ slope / len(move))) / constants.slack
        swings = (move * self._move < 0) & (abs(move) > abs(self._move) / 2)
        self._damping = np.where(swings, self._damping / 2, np.minimum(self._damping * 1.3, 1))
        self._move = move.copy()
        for of_term in self._terms:
            move[of_term] /= max(abs(move[of_term]).max() / constants.longest_move, 1)
        self.log_variances = here + self._damping * move
