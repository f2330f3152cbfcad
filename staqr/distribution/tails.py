"""A generalised Pareto tail (Pickands, 1975), fitted to the excesses over a threshold."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import exprel, softmax

from staqr.distribution import constants
from staqr.numerics.jit import Array

_SHAPES = np.arange(-30, 51) / 20
_LOG_SCALES = np.linspace(-6.0, 5.0, 221)


@dataclass(frozen=True)
class Tail:
    """An excess passes ``x scale`` with the chance ``exp(-H)``, ``H = log(1 + shape x) / shape``.

    With a negative shape that tail would end, and call any greater value impossible. So it is then
    expanded to ``H = x - shape x^2 / 2``, which falls like a normal tail. ``heaviest`` is the
    greatest shape that the excesses leave plausible. It is ``hidden`` if most are only bounds.
    """

    scale: float
    shape: float
    heaviest: float
    hidden: bool = False

    @classmethod
    def of(
        cls, excesses: Array, exact: Array, weights: Array, guess: float, most_shape: float
    ) -> "Tail":
        """Take posterior means on a grid, with a prior for the scale around a ``guess``.

        Excesses that are not ``exact`` are lower bounds. Unequal ``weights`` make them count as
        fewer, by Kish's formula.
        """
        weights = weights * weights.sum() / (weights @ weights) if len(weights) else weights
        # Rounded to a tenth on the log scale, any number of excesses takes the same time.
        logs, bins = np.unique(np.log(excesses / guess).round(1), return_inverse=True)
        seen, totals = (np.bincount(bins, w, len(logs)) for w in (weights * exact, weights))
        x = np.exp(logs - _LOG_SCALES[:, None])
        densities = np.array([_log_rate(x, xi) @ seen - _hazard(x, xi) @ totals for xi in _SHAPES])
        densities -= seen.sum() * _LOG_SCALES + (_LOG_SCALES / constants.LOG_SCALE_SD) ** 2 / 2

        def posterior(sd: float) -> Array:
            prior = np.where(most_shape >= _SHAPES, -((_SHAPES / sd) ** 2) / 2, -np.inf)
            return np.asarray(softmax(densities + prior[:, None]))

        masses, wide = posterior(constants.SHAPE_SD), posterior(constants.DOUBTING_SD).sum(axis=1)
        heaviest = _SHAPES[np.searchsorted(np.cumsum(wide), 1 - constants.DOUBT)]
        scale, shape = np.exp(masses.sum(axis=0) @ _LOG_SCALES), masses.sum(axis=1) @ _SHAPES
        return cls(guess * float(scale), float(shape), float(heaviest))

    def hazard(self, excess: Array) -> Array:
        """Return ``H``."""
        return _hazard(excess / self.scale, self.shape)

    def excess(self, hazard: Any) -> Array:
        """Undo `hazard`."""
        if self.shape > 0:
            return np.asarray(self.scale * hazard * exprel(self.shape * hazard))
        return np.asarray(self.scale * 2 * hazard / (1 + np.sqrt(1 - 2 * self.shape * hazard)))


def _hazard(x: Array, shape: float) -> Array:
    return np.asarray(np.log1p(shape * x) / shape if shape > 0 else x - shape * x**2 / 2)


def _log_rate(x: Array, shape: float) -> Array:
    """Return ``log H'``."""
    return np.asarray(-np.sign(shape) * np.log1p(abs(shape) * x))
