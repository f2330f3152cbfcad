"""One sweep of the sampler (after Waldmann et al., 2013, section 2.1)."""

from collections.abc import Callable

import numpy as np

from staqr.numerics import laplace
from staqr.sampler.gibbs import GaussianMove, RedrawMove
from staqr.sampler.state import Chain
from staqr.terms.contract import overrides


class Sweep:
    """Calling it updates every unknown of a chain once."""

    def __init__(self, chain: Chain) -> None:
        self._chain = chain
        terms = list(enumerate(chain.problem.terms))
        self._moves: list[Callable[[], None]] = [
            *(GaussianMove(block, chain) for block in chain.problem.blocks),
            *(RedrawMove(k, chain) for k, term in terms if overrides(term, "redraw")),
        ]
        self._updating = [(k, term) for k, term in terms if overrides(term, "update")]
        self._scaled = [(k, term) for k, term in terms if term.scaled]

    def __call__(self) -> None:
        chain, level = self._chain, self._chain.level
        if chain.excess.size:
            self._impute()
        if level.scale is None:
            self._draw_scale()
        laplace.draw_weights(
            chain.rng.stream,
            chain.residual,
            level.rates,
            chain.scale,
            level.tau,
            chain.weights,
            chain.shift,
        )
        for move in self._moves:
            move()
        states = chain.hyperparameters
        for k, term in self._updating:
            states[k] = term.update(states[k], chain.parts[k], chain.scale, chain.rng)
        chain.sweeps += 1

    def _impute(self) -> None:
        chain, level = self._chain, self._chain.level
        likelihood = chain.problem.response.sides, level.rates, chain.scale, level.tau
        laplace.impute(chain.rng.stream, *likelihood, chain.excess, chain.residual)

    def _draw_scale(self) -> None:
        """Draw the scale with the latent weights integrated out: inverse gamma in the loss."""
        chain, level = self._chain, self._chain.level
        shape, rate = level.scale_prior
        shape += len(chain.residual)
        rate += laplace.total_loss(chain.residual, level.rates, level.tau)
        for k, term in self._scaled:
            shape += len(chain.parts[k]) / 2
            rate += term.precision(chain.hyperparameters[k]) @ chain.parts[k] ** 2 / 2
        chain.scale = rate / chain.rng.standard_gamma(shape)

    def initialise(self) -> None:
        """Start near the posterior: fit by least squares, then shift to the quantile."""
        chain = self._chain
        chain.weights[:] = chain.problem.response.unit**-2
        chain.shift[:] = 0.0
        for _ in range(2):
            for move in self._moves:
                move()
            chain.shift[:] = -np.quantile(chain.residual, chain.level.tau)
        for term, part in zip(chain.problem.terms, chain.parts, strict=True):
            if (first := term.first_coefficients()) is not None:
                part[:] = first
        chain.recompute_residual()
