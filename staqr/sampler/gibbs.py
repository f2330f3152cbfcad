"""The moves that condition on the latent weights."""

import numpy as np

from staqr.numerics import gaussian
from staqr.numerics.design import Products, cross_into_border
from staqr.sampler.block import Block
from staqr.sampler.factored import Factored
from staqr.sampler.prior import BlockPrior
from staqr.sampler.state import Chain
from staqr.terms.contract import Conditional

_PLAIN_SWEEPS = 20  # far from the posterior, overrelaxation would only swing to the other side
_CHEAP = 2000  # multiplications under which a second trial of each variance is nearly free


class GaussianMove:
    """Move a block's variances with its coefficients integrated out, then draw the coefficients.

    Their conditional is normal with precision ``Z' W Z + K``, restricted to the constraints.
    """

    def __init__(self, block: Block, chain: Chain) -> None:
        self._block, self._chain = block, chain
        self._prior = BlockPrior(block, chain)
        self._gram = np.zeros(block.layout.entries)
        self._given = np.concatenate([np.zeros((1, len(block.coefficients))), block.constraints])
        self._score = self._given[0]
        self._current = Factored(block, self._prior, self._gram, self._given)
        self._trial = Factored(block, self._prior, self._gram, self._given)
        self._whitened, self._step = np.empty((2, len(self._score)))
        self._repeats = 2 if block.layout.operations < _CHEAP else 1
        designs = chain.problem.designs
        self._products = [Products(designs[m.term], m.columns, m.positions) for m in block.members]

    def __call__(self) -> None:
        chain = self._chain
        self._accumulate()
        self._prior.refresh()
        self._current.evaluate()
        gaussian.whiten(chain.rng.stream, self._current.vectors, self._whitened)
        if self._block.walks and self._prior.has_variances:
            self._prior.walk(self._gain, self._accept, self._repeats)

        correlation = gaussian.OVERRELAXATION if self._block.draws else 1.0
        correlation *= chain.sweeps >= _PLAIN_SWEEPS
        step, current, stream = self._step, self._current, chain.rng.stream
        gaussian.relax(stream, self._whitened, current.vectors, correlation, step)
        current.factor.backward(step)
        chain.coefficients[self._block.coefficients] += step
        for products in self._products:
            products.subtract(step, chain.residual)

    def _accumulate(self) -> None:
        block, chain, gram, score = self._block, self._chain, self._gram, self._score
        gram.fill(0.0)
        score.fill(0.0)
        for products in self._products:
            products.accumulate(chain.weights, chain.residual, chain.shift, gram, score)
        for left, right in block.border_pairs:
            cross_into_border(left, right, chain.weights, block.layout.border_of(gram))
        if block.head_pairs is not None:
            gram[: block.head_pairs.shape[0]] += block.head_pairs @ chain.weights
        if len(block.anchors):
            gaussian.ground(chain.rng.stream, block.anchors, block.least, gram, score)

    def _gain(self) -> float:
        return self._trial.evaluate() - self._current.log_evidence

    def _accept(self) -> None:
        self._current, self._trial = self._trial, self._current


class RedrawMove:
    """Hand a term the Gaussian likelihood of its coefficients, and take back what it draws."""

    def __init__(self, position: int, chain: Chain) -> None:
        self._position, self._chain = position, chain
        self._term = chain.problem.terms[position]
        self._design = chain.problem.designs[position]

    def __call__(self) -> None:
        chain, position, design = self._chain, self._position, self._design
        coefficients = chain.parts[position]
        design.subtract(-coefficients, chain.residual)
        given = Conditional(coefficients, design, chain.weights, chain.residual - chain.shift)
        state, drawn = self._term.redraw(chain.hyperparameters[position], given, chain.rng)
        chain.hyperparameters[position], coefficients[:] = state, drawn
        design.subtract(coefficients, chain.residual)
