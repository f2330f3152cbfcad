"""Moves that the sites of expectation propagation propose, and the check loss corrects.

Given the latent weights, coefficients and variances are known far better than the data warrant, so
Gibbs draws creep. Under the sites' weights they range as widely as in the posterior. These moves
have the latent weights integrated out, and leave the posterior exactly as it is.

Whitened coefficients turn towards fresh noise by an angle that warm-up tunes. A right angle renews
them, and a wider one overrelaxes.
"""

import math

import numpy as np

from staqr.numerics.gaussian import OVERRELAXATION
from staqr.numerics.laplace import misfit
from staqr.posterior.block import Block
from staqr.sampler.gibbs import GaussianMove
from staqr.sampler.state import Chain

_TARGET_ACCEPTANCE = 0.5
_FIRST_ANGLE, _WIDEST_ANGLE = 0.6, math.acos(OVERRELAXATION)
_WORTHWHILE = 0.3  # angle under which Gibbs does better


def is_guided(block: Block, chain: Chain) -> bool:
    """Tell whether a block has variances to guide, and whether that is working out."""
    varies = block.walks and any(chain.problem.terms[k].variances for k in block.terms)
    return bool(chain.guide and varies and (chain.adapting or _angle(block, chain) >= _WORTHWHILE))


def _angle(block: Block, chain: Chain) -> float:
    return chain.tuning.get(f"{block.key}:angle", _FIRST_ANGLE)


class GuidedMove(GaussianMove):
    """Make a block's Gaussian move under the sites, and accept it by what they miss.

    The move is reversible for the sites' posterior, so that is the whole Metropolis ratio.
    """

    def __init__(self, block: Block, chain: Chain) -> None:
        assert chain.guide is not None
        super().__init__(block, chain, (chain.guide.weights, chain.guide.shift))
        self._before = np.empty(len(chain.residual))

    def __call__(self) -> None:
        chain, level, block, before = self._chain, self._chain.level, self._block, self._before
        states, coefficients = list(chain.hyperparameters), chain.coefficients[block.coefficients]
        angle, before[:] = _angle(block, chain), chain.residual
        self._condition()
        self._prior.leap(self._gain, self._accept, min(3 * angle, 1.0))
        self._draw(math.cos(angle))
        likelihood = level.rates, chain.scale, level.asymmetries
        gain = misfit(before, chain.residual, *likelihood, self._weights, self._shift)
        chance = math.exp(min(gain, 0.0))
        if not chain.rng.random() < chance:
            chain.hyperparameters[:], chain.coefficients[block.coefficients] = states, coefficients
            chain.residual[:] = before
        if chain.adapting:
            angle *= math.exp((chance - _TARGET_ACCEPTANCE) / math.sqrt(4 + chain.sweeps))
            chain.tuning[f"{block.key}:angle"] = min(angle, _WIDEST_ANGLE)
