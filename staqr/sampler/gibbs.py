"""The moves that condition on the latent weights."""

import numpy as np

from staqr.numerics import fused, gaussian
from staqr.numerics.design import Products, cross_into_border
from staqr.numerics.jit import Array
from staqr.sampler.block import GibbsBlock
from staqr.sampler.factored import Factored, score_and_constraints
from staqr.sampler.prior import BlockPrior
from staqr.sampler.state import Chain
from staqr.terms.contract import Conditional, overrides


class GaussianMove:
    """Move a block's variances with its coefficients integrated out, then draw the coefficients.

    Their conditional is normal with precision ``Z' W Z + K``, restricted to the constraints.
    ``likelihood`` has each row's precision ``W`` and the mean of its residual. If a guided move
    sees to the variances, this one is a ``backup`` and seldom walks.
    """

    def __init__(
        self, block: GibbsBlock, chain: Chain, likelihood: tuple[Array, Array], backup: bool = False
    ) -> None:
        self._block, self._chain, self._backup = block, chain, backup
        self._precision, self._shift = likelihood
        self._prior, vectors = BlockPrior(block, chain), score_and_constraints(block)
        self._gram, self._score = np.zeros(block.layout.entries), vectors[0]
        self._current = Factored(block, self._prior, self._gram, vectors)
        self._trial = Factored(block, self._prior, self._gram, vectors)
        self._whitened, self._step = np.empty((2, len(self._score)))
        self._makes_up = block.layout.operations < chain.constants.cheap_operations and not backup
        self._correlation = gaussian.OVERRELAXATION
        if any(overrides(chain.problem.terms[k], "redraw") for k in block.terms):
            self._correlation = chain.constants.mild_overrelaxation
        if chain.likelihood.steady:
            self._correlation = chain.constants.steady_overrelaxation
        adapts = any(chain.problem.terms[k]._shaping for k in block.terms)
        self._backup_period = chain.constants.backup_periods[adapts]
        self._walks = block.walks and self._prior.has_variances
        designs = [chain.problem.designs[member.term] for member in block.members]
        self._products = list(map(Products, designs, block.columns, block.positions))
        # One narrow term with a sparse factor takes two fused kernels in place of many calls.
        only = self._products[0]
        self._fusible = len(block.members) == 1 and not (only.wide or self._prior.has_mean)
        self._steady_gram: Array | None = None
        self._rows = (self._precision, chain.residual, self._shift, only.sums)
        self._places = (block.positions[0], block.coefficients, block.anchors, block.least)

    def __call__(self) -> None:
        chain = self._chain
        period = self._backup_period if self._backup else chain.walk_period
        if chain.likelihood.steady and not (self._block.draws or chain.adapting):
            period = chain.constants.steady_walk_period
        walking = self._walks and chain.sweeps % period == 0
        if not (walking or self._block.draws):
            return
        self._condition()
        if walking:
            for _ in range(period if self._makes_up else 1):
                self._prior.walk(self._gain, self._accept)
        correlation = self._correlation if self._block.draws else 1.0
        self._draw(correlation if chain.sweeps >= chain.constants.plain_sweeps else 0.0)

    def _condition(self) -> None:
        """Factorise the conditional, and whiten the current coefficients by it."""
        block, chain, current = self._block, self._chain, self._current
        stream = chain.rng.stream
        if self._fusible and (structure := current.structure):
            self._prior.refresh_precision()
            data = self._products[0].layout, self._rows, self._places, chain.coefficients
            current.note(fused.condition(stream, *data, current.system, structure, self._whitened))
            return
        gram, score = self._gram, self._score
        if self._steady_gram is None:
            self._compute_gram()
            self._steady_gram = gram.copy() if chain.likelihood.steady else None
        if self._steady_gram is not None:  # the first time too, so that rounding is the same
            gram[:], score[:] = self._steady_gram, 0.0
            for products in self._products:
                products.add_score(self._precision, chain.residual, self._shift, score)
        gaussian.ground(stream, block.anchors, block.least, gram, score)
        self._prior.refresh()
        current.evaluate()
        gaussian.whiten(stream, current.vectors, self._whitened)

    def _compute_gram(self) -> None:
        """Sum ``Z' W Z`` and the score over the rows."""
        block, gram, score = self._block, self._gram, self._score
        gram[:], score[:] = 0.0, 0.0
        for products in self._products:
            products.accumulate(self._precision, self._chain.residual, self._shift, gram, score)
        for left, right in block.border_pairs:
            cross_into_border(left, right, self._precision, block.layout.border_of(gram))
        if block.head_pairs is not None:
            gram[: block.head_pairs.shape[0]] += block.head_pairs @ self._precision

    def _draw(self, correlation: float) -> None:
        """Overrelax the whitened coefficients with this correlation; 1 leaves them as they are."""
        chain, current, step = self._chain, self._current, self._step
        places = self._block.coefficients
        if self._fusible and current.structure:
            data = self._products[0].layout, self._rows, places, chain.coefficients
            fused.draw(chain.rng.stream, *data, current.arrays, self._whitened, correlation, step)
            return
        gaussian.relax(chain.rng.stream, self._whitened, current.vectors, correlation, step)
        current.factor.backward(step)
        chain.coefficients[places] += step
        for products in self._products:
            products.subtract(step, chain.residual)

    def _gain(self) -> float:
        return self._trial.gain_over(self._current)

    def _accept(self) -> None:
        self._current, self._trial = self._trial, self._current


class RedrawMove:
    """Hand a term the Gaussian likelihood of its coefficients, and take back what it draws.

    As the ``backup`` of a guided move, it is made less often.
    """

    def __init__(self, position: int, chain: Chain, backup: bool = False) -> None:
        self._period = chain.constants.redraw_period if backup else 1
        self._position, self._chain = position, chain
        self._term = chain.problem.terms[position]
        self._design, self._constraints = chain.problem.designs[position], self._term.constraints()
        self._steady = chain.likelihood.steady and overrides(self._term, "_proposed")

    def __call__(self) -> None:
        chain, position, design = self._chain, self._position, self._design
        if chain.sweeps % self._period:
            return
        coefficients = chain.parts[position]
        design.subtract(-coefficients, chain.residual)
        response = chain.residual - chain.row_shift
        normal = Conditional(coefficients, design, chain.row_precision, response, self._constraints)
        state, correlation = chain.hyperparameters[position], chain.constants.steady_overrelaxation
        if self._steady:
            state, drawn = self._term._proposed(state, normal, correlation, chain.rng)
        else:
            state, drawn = self._term.redraw(state, normal, chain.rng)
        chain.hyperparameters[position], coefficients[:] = state, drawn
        design.subtract(coefficients, chain.residual)
