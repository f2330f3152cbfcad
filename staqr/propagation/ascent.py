"""The climb of the log variances to the mode of the evidence, while the sites still move."""

import numpy as np

from staqr.posterior.gaussian import GaussianPosterior
from staqr.posterior.prior import Prior
from staqr.posterior.variances import slices
from staqr.propagation.constants import Constants


class Ascent:
    """Damped Newton steps. ``distance`` is what the last one means for the fitted values."""

    def __init__(self, prior: Prior, constants: Constants) -> None:
        self.log_variances, self.distance, self._constants = prior.start, 0.0, constants
        self._parts, size = prior.parts, len(prior.start)
        self._move, self._damping = np.zeros(size), np.ones(size)
        self._covariance, self._swings = np.zeros((size, size)), np.zeros(size)
        self._measured_at, self._age = prior.start + np.inf, np.zeros(size)

    def step(self, posterior: GaussianPosterior, longest: float) -> None:
        """Move the ``log_variances``. One that swings back and forth gets shorter steps."""
        if not len(here := self.log_variances):
            return
        self._age += 1
        young, old = self._constants.stale_steps
        reach = self._constants.stale_distance * (1 + (self._age < young))
        if (stale := (abs(here - self._measured_at) > reach) | (self._age > old)).any():
            for along in slices(posterior):
                if stale[among := along.positions].any():
                    self._covariance[np.ix_(among, among)] = along.laplace_covariance()
                    self._measured_at[among], self._age[among] = here[among], 0
        move = self._covariance @ (slope := posterior.gradient)
        self.distance = float(np.sqrt(move @ slope / len(move))) / self._constants.slack
        swings = (move * self._move < 0) & (abs(move) > abs(self._move) / 2)
        self._swings += swings  # on a plateau they would otherwise go on for ever
        most = np.minimum(self._constants.free_swings / np.maximum(self._swings, 1), 1) ** 2
        self._damping = np.where(swings, self._damping / 2, np.minimum(self._damping * 1.3, most))
        self._move = move.copy()
        for part in self._parts:
            move[part.variances] /= max(abs(move[part.variances]).max() / longest, 1)
        self.log_variances = here + self._damping * move
