"""The moves that condition on the latent weights."""

import numpy as np

from staqr.numerics import fused, gaussian
from staqr.numerics.design import Products, cross_into_border
from staqr.numerics.jit import Array
from staqr.posterior.block import Block
from staqr.sampler.factored import Factored
from staqr.sampler.prior import BlockPrior
from staqr.sampler.state import Chain
from staqr.terms.contract import Conditional, overrides

_PLAIN_SWEEPS = 20  # far from the posterior, overrelaxation would only swing to the other side
# Beside a term that redraws itself. Its groups' mean is then all but independent of the latent
# weights, and full overrelaxation would leave every second draw of it nearly the same.
_MILD_OVERRELAXATION = -0.6
_BACKUP = 10  # sweeps between such walks, which lead out of the far tails
_CHEAP = 5000  # multiplications under which it is nearly free to make up for the skipped walks


class GaussianMove:
    """Move a block's variances with its coefficients integrated out, then draw the coefficients.

    Their conditional is normal with precision ``Z' W Z + K``, restricted to the constraints. The
    ``rows`` have the weights ``W`` and the residuals' mean, by default from the latent weights.
    A move is ``relieved`` if another sees to the variances, so that its walk only backs that up.
    """

    def __init__(
        self,
        block: Block,
        chain: Chain,
        rows: tuple[Array, Array] | None = None,
        *,
        relieved: bool = False,
    ) -> None:
        self._block, self._chain = block, chain
        rows = rows or (chain.weights, chain.shift)
        self._weights: Array = rows[0]
        self._shift: Array = rows[1]
        self._prior = BlockPrior(block, chain)
        self._gram = np.zeros(block.layout.entries)
        self._given = np.concatenate([np.zeros((1, len(block.coefficients))), block.constraints])
        self._score = self._given[0]
        self._current = Factored(block, self._prior, self._gram, self._given)
        self._trial = Factored(block, self._prior, self._gram, self._given)
        self._whitened, self._step = np.empty((2, len(self._score)))
        self._cheap = block.layout.operations < _CHEAP
        self._relieved = relieved
        redrawn = any(overrides(chain.problem.terms[k], "redraw") for k in block.terms)
        self._correlation = _MILD_OVERRELAXATION if redrawn else gaussian.OVERRELAXATION
        self._walks = block.walks and self._prior.has_variances
        designs = chain.problem.designs
        self._products = [Products(designs[m.term], m.columns, m.positions) for m in block.members]
        only = self._products[0]
        plain = len(block.members) == 1 and not (only.wide or self._prior.has_mean)
        self._fused = plain and self._current.structure is not None
        self._rows = (self._weights, chain.residual, self._shift, only.sums)
        self._places = (block.members[0].positions, block.coefficients, block.anchors, block.least)

    def __call__(self) -> None:
        chain, period = self._chain, _BACKUP if self._relieved else self._chain.walk_period
        walking = self._walks and chain.sweeps % period == 0
        if not (walking or self._block.draws):
            return
        self._condition()
        if walking:
            for _ in range(period if self._cheap and not self._relieved else 1):
                self._prior.walk(self._gain, self._accept)
        correlation = self._correlation if self._block.draws else 1.0
        self._draw(correlation if chain.sweeps >= _PLAIN_SWEEPS else 0.0)

    def _condition(self) -> None:
        """Factorise the conditional, and whiten the current coefficients by it."""
        block, chain, current, stream = (
            self._block,
            self._chain,
            self._current,
            self._chain.rng.stream,
        )
        if self._fused:
            assert current.structure is not None
            self._prior.refresh_precision()
            data = self._products[0].layout, self._rows, self._places, chain.coefficients
            current.note(
                fused.condition(stream, *data, current.system, current.structure, self._whitened)
            )
            return
        gram, score = self._gram, self._score
        gram.fill(0.0)
        score.fill(0.0)
        for products in self._products:
            products.accumulate(self._weights, chain.residual, self._shift, gram, score)
        for left, right in block.border_pairs:
            cross_into_border(left, right, self._weights, block.layout.border_of(gram))
        if block.head_pairs is not None:
            gram[: block.head_pairs.shape[0]] += block.head_pairs @ self._weights
        gaussian.ground(stream, block.anchors, block.least, gram, score)
        self._prior.refresh()
        current.evaluate()
        gaussian.whiten(stream, current.vectors, self._whitened)

    def _draw(self, correlation: float) -> None:
        chain, current, step, places = (
            self._chain,
            self._current,
            self._step,
            self._block.coefficients,
        )
        if self._fused:
            data = self._products[0].layout, self._rows, places, chain.coefficients
            fused.draw(chain.rng.stream, *data, current.arrays, self._whitened, correlation, step)
            return
        gaussian.relax(chain.rng.stream, self._whitened, current.vectors, correlation, step)
        current.factor.backward(step)
        chain.coefficients[places] += step
        for products in self._products:
            products.subtract(step, chain.residual)

    def _gain(self) -> float:
        return self._trial.evaluate() - self._current.log_evidence

    def _accept(self) -> None:
        self._current, self._trial = self._trial, self._current


class RedrawMove:
    """Hand a term the Gaussian likelihood of its coefficients, and take back what it draws."""

    def __init__(self, position: int, chain: Chain) -> None:
        self._position, self._chain = position, chain
        self._term = chain.problem.terms[position]
        self._design, self._constraints = chain.problem.designs[position], self._term.constraints()

    def __call__(self) -> None:
        chain, position, design = self._chain, self._position, self._design
        coefficients = chain.parts[position]
        design.subtract(-coefficients, chain.residual)
        response = chain.residual - chain.shift
        given = Conditional(coefficients, design, chain.weights, response, self._constraints)
        state, drawn = self._term.redraw(chain.hyperparameters[position], given, chain.rng)
        chain.hyperparameters[position], coefficients[:] = state, drawn
        design.subtract(coefficients, chain.residual)
