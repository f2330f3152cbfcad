"""The climb of the log variances to the mode of the evidence, while the sites still move."""

import numpy as np

from staqr.propagation.evidence import Given
from staqr.propagation.prior import Prior

_LONGEST_MOVE = 1.0  # of a log variance in one step
# Distance of a log variance from where the curvature was last measured. At exactly the longest
# move, rounding would decide.
_STALE = 1.01
_SLACK = 5.0  # the fitted values follow a variance by under a fifth, both in standard deviations


class Ascent:
    """Damped Newton steps. ``distance`` is what the last one means for the fitted values."""

    def __init__(self, prior: Prior) -> None:
        self.point, self.distance = prior.start, 0.0
        self._terms = [prior.owners == k for k in np.unique(prior.owners)]
        self._move, self._damping = np.zeros(len(self.point)), np.ones(len(self.point))
        self._measured, self._age = self.point + np.inf, 0

    def step(self, given: Given) -> None:
        """Move the ``point``. A coordinate that swings back and forth gets shorter steps."""
        if not len(self.point):
            return
        self._age += 1
        if abs(self.point - self._measured).max() > _STALE * (1 + (self._age < 3)) or self._age > 6:
            self._spread, self._measured, self._age = given.spread(), self.point, 0
        slope = given.gradient()
        move = self._spread @ slope
        self.distance = float(np.sqrt(move @ slope / len(move))) / _SLACK
        swings = (move * self._move < 0) & (abs(move) > abs(self._move) / 2)
        self._damping = np.where(swings, self._damping / 2, np.minimum(self._damping * 1.3, 1))
        self._move = move.copy()
        for own in self._terms:
            move[own] /= max(abs(move[own]).max() / _LONGEST_MOVE, 1)
        self.point = self.point + self._damping * move
