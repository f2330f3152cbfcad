"""The variances of a model that moves as a whole: proposed on a normal, corrected by the loss."""

from collections.abc import Callable

import numpy as np

from staqr.numerics import gaussian
from staqr.numerics.jit import Array
from staqr.posterior.block import Block
from staqr.sampler.factored import Factored, score_and_constraints
from staqr.sampler.prior import BlockPrior
from staqr.sampler.state import Chain

Energy = Callable[[Array], float]


class Carrier:
    """Move a block's variances while its whitened coefficients stay fixed (a non-centred move).

    The whitening is by a normal likelihood with the ``curvature``, which ``gram`` holds for the
    factor. The acceptance ratio is that likelihood's gain in evidence, less the change in its error
    against ``energy``, the exact negative log likelihood after a step of the coefficients. The
    caller applies the step that is ``taken``.
    """

    def __init__(
        self, block: Block, gram: Array, curvature: Array, chain: Chain, energy: Energy
    ) -> None:
        self._chain, self._curvature, self._energy = chain, curvature, energy
        self._prior, size = BlockPrior(block, chain), len(block.coefficients)
        vectors = score_and_constraints(block)
        self._current = Factored(block, self._prior, gram, vectors)
        self._trial = Factored(block, self._prior, gram, vectors)
        self._whitened, self._step, self.taken = np.zeros((3, size))
        self.energy = self._error = 0.0
        self._score, self._tried = vectors[0], (0.0, 0.0)

    def __call__(self, score: Array, energy: float) -> None:
        """Move from the chain's state, where the approximation has the slope ``score``."""
        self._score[:] = score
        self._prior.refresh()
        self._current.evaluate()
        gaussian.whiten(self._chain.rng.stream, self._current.vectors, self._whitened)
        self.taken.fill(0.0)
        self.energy = self._error = energy
        if (guide := self._chain.guide) is None:
            self._prior.walk(self._gain, self._accept)
        else:
            self._prior.leap(guide, self._gain, self._accept)

    def _gain(self) -> float:
        """Return the approximate gain in evidence, plus what the approximation misses of it."""
        step, gain = self._step, self._trial.evaluate() - self._current.log_evidence
        gaussian.relax(self._chain.rng.stream, self._whitened, self._trial.vectors, 1.0, step)
        self._trial.factor.backward(step)
        energy = self._energy(step)
        self._tried = energy, energy + float(step @ (self._score - self._curvature @ step / 2))
        return gain + self._error - self._tried[1]

    def _accept(self) -> None:
        self._current, self._trial = self._trial, self._current
        self.taken[:], (self.energy, self._error) = self._step, self._tried
