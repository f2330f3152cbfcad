"""Moves that the sites of expectation propagation propose, and the check loss corrects.

Given the latent weights, coefficients and variances are known far better than the data warrant, so
Gibbs draws creep. Under the sites' precisions they range as widely as in the posterior. These moves
have the latent weights integrated out, and leave the posterior exactly as it is.

Whitened coefficients turn towards fresh noise by an angle that warm-up tunes. A right angle renews
them, and a wider one overrelaxes.
"""

import math

import numpy as np

from staqr.numerics.gaussian import OVERRELAXATION
from staqr.numerics.laplace import misfit
from staqr.sampler.block import GibbsBlock
from staqr.sampler.gibbs import GaussianMove
from staqr.sampler.guide import Guide
from staqr.sampler.state import Chain

_WIDEST_ANGLE = math.acos(OVERRELAXATION)


def is_guided(block: GibbsBlock, chain: Chain) -> bool:
    """Tell whether a block has variances to guide, and whether that is working out."""
    varies = block.walks and any(chain.problem.terms[k].variances for k in block.terms)
    return varies and (chain.adapting or _angle(block, chain) >= chain.constants.least_angle)


def _angle(block: GibbsBlock, chain: Chain) -> float:
    return chain.tuning.get(f"{block.key}:angle", chain.constants.first_angle)


class GuidedMove(GaussianMove):
    """Make a block's Gaussian move under the sites, as a Metropolis proposal.

    The move is reversible for the sites' posterior, so the acceptance ratio is the change in the
    exact likelihood over the change in the sites' normal likelihood.
    """

    def __init__(self, block: GibbsBlock, chain: Chain, guide: Guide) -> None:
        super().__init__(block, chain, (guide.site_precision, guide.shift))
        self._guide, self._before = guide, np.empty(len(chain.residual))

    def __call__(self) -> None:
        chain, block, before = self._chain, self._block, self._before
        states, coefficients = list(chain.hyperparameters), chain.coefficients[block.coefficients]
        angle, before[:] = _angle(block, chain), chain.residual
        self._condition()
        self._prior.leap(self._guide, self._gain, self._accept, min(3 * angle, 1.0))
        self._draw(math.cos(angle))
        rows = chain.likelihood.rates, chain.scale, chain.likelihood.taus
        gain = misfit(before, chain.residual, *rows, self._precision, self._shift)
        chance = math.exp(min(gain, 0.0))
        if not chain.rng.random() < chance:
            chain.hyperparameters[:], chain.coefficients[block.coefficients] = states, coefficients
            chain.residual[:] = before
        if chain.adapting:
            surplus = chance - chain.constants.guided_acceptance
            angle *= math.exp(surplus / math.sqrt(4 + chain.sweeps))
            chain.tuning[f"{block.key}:angle"] = min(angle, _WIDEST_ANGLE)
