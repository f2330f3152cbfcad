"""Moves that the sites of expectation propagation propose, and the check loss corrects.

Given the latent weights, coefficients and variances are known far better than the data warrant, so
Gibbs draws creep. Under the sites' precisions they range as widely as in the posterior. These moves
have the latent weights integrated out, and leave the posterior exactly as it is.

Whitened coefficients turn towards fresh noise by an angle that warm-up tunes. A right angle renews
them, and a wider one overrelaxes.
"""

import math

import numpy as np

from staqr.numerics.design import Design
from staqr.numerics.gaussian import OVERRELAXATION
from staqr.numerics.jit import Array
from staqr.numerics.laplace import misfit
from staqr.sampler.block import GibbsBlock
from staqr.sampler.gibbs import GaussianMove
from staqr.sampler.guide import Guide
from staqr.sampler.state import Chain
from staqr.terms.contract import Conditional

_WIDEST_ANGLE = math.acos(OVERRELAXATION)


def is_guided(block: GibbsBlock, chain: Chain) -> bool:
    """Tell whether a block has variances to guide, and whether that is working out."""
    varies = block.walks and any(chain.problem.terms[k].variances for k in block.terms)
    return varies and (chain.adapting or _angle(block.key, chain) >= chain.constants.least_angle)


def _angle(key: str, chain: Chain) -> float:
    return chain.tuning.get(f"{key}:angle", chain.constants.first_angle)


def _accepted(key: str, chain: Chain, guide: Guide, before: Array, widest: float) -> bool:
    """Judge a move from the residuals ``before``, and in warm-up tune its angle."""
    rows = chain.likelihood.rates, chain.scale, chain.likelihood.taus
    gain = misfit(before, chain.residual, *rows, guide.site_precision, guide.shift)
    chance = math.exp(min(gain, 0.0))
    if chain.adapting:
        surplus = chance - chain.constants.guided_acceptance
        angle = _angle(key, chain) * math.exp(surplus / math.sqrt(4 + chain.sweeps))
        chain.tuning[f"{key}:angle"] = min(angle, widest)
    return chain.rng.random() < chance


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
        angle, before[:] = _angle(block.key, chain), chain.residual
        self._condition()
        self._prior.leap(self._guide, self._gain, self._accept, min(3 * angle, 1.0))
        self._draw(math.cos(angle))
        if not _accepted(block.key, chain, self._guide, before, _WIDEST_ANGLE):
            chain.hyperparameters[:], chain.coefficients[block.coefficients] = states, coefficients
            chain.residual[:] = before


class GuidedRedraw:
    """Do the same with a term's own reversible draw.

    The term gets the sites condensed to a square design ``R``, with ``R' R = Z' W Z``.
    """

    def __init__(self, position: int, chain: Chain, guide: Guide) -> None:
        self._position, self._chain, self._guide = position, chain, guide
        self._design, self._before = chain.problem.designs[position], np.empty(len(chain.residual))
        self._root, self._inverse = guide.roots[position]
        self._square, self._ones = Design.of(self._root), np.ones(len(self._root))

    def __call__(self) -> None:
        chain, guide, k, design = self._chain, self._guide, self._position, self._design
        term, coefficients, self._before[:] = chain.problem.terms[k], chain.parts[k], chain.residual
        score = design.totals(guide.site_precision * (chain.residual - guide.shift))
        response = self._root @ coefficients + self._inverse @ score
        normal = Conditional(coefficients, self._square, self._ones, response, term.constraints())
        correlation = math.cos(max(_angle(term.name, chain), chain.constants.least_angle))
        state, drawn = term._proposed(chain.hyperparameters[k], normal, correlation, chain.rng)
        design.subtract(drawn - coefficients, chain.residual)
        if _accepted(term.name, chain, guide, self._before, math.pi / 2):
            chain.hyperparameters[k], coefficients[:] = state, drawn
        else:
            chain.residual[:] = self._before
