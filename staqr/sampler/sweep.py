"""One sweep of the sampler (after Waldmann et al., 2013, section 2.1)."""

from collections.abc import Callable

import numpy as np

from staqr.numerics import laplace
from staqr.sampler import hamiltonian
from staqr.sampler.gibbs import GaussianMove, RedrawMove
from staqr.sampler.guided import GuidedMove, is_guided
from staqr.sampler.state import Chain
from staqr.terms.contract import overrides

STRIDE = 10
"""Running totals are recomputed, and moves chosen, at multiples of this many sweeps. A chain that
pauses only there gives the same draws, bit for bit, however it is cut into stretches."""

# Over so many rows the passes set the pace and the coefficients limit the mixing, so the guided
# moves of the variances wait one more sweep, up to the longest period.
_MANY_ROWS, _LONGEST_PERIOD = 10_000, 3


class Sweep:
    """Calling it updates every unknown of a chain once."""

    def __init__(self, chain: Chain) -> None:
        self._chain = chain
        terms = list(enumerate(chain.problem.terms))
        self._updating = [(k, term) for k, term in terms if overrides(term, "update")]
        self._scaled = [(k, term) for k, term in terms if term.scaled]
        self._count = chain.problem.response.count
        self._period = min(1 + len(chain.residual) // _MANY_ROWS, _LONGEST_PERIOD)
        self._chosen: object = None
        self._choose_moves()
        if chain.sweeps == 0:
            self._initialise()
        self.refresh()

    def __call__(self) -> None:
        chain = self._chain
        if chain.excess.size:
            self._impute()
        if chain.level.scale is None:
            self._draw_scale()
        for marginal in self._marginal:
            marginal()
        if chain.adapting or chain.sweeps % self._period == 0:
            for guided in self._guided:
                guided()
        if self._conditional:
            self._draw_weights()
            for move in self._conditional:
                move()
        states = chain.hyperparameters
        for k, term in self._updating:
            states[k] = term.update(states[k], chain.parts[k], chain.scale, chain.rng)
        chain.sweeps += 1
        if chain.sweeps % STRIDE == 0:
            self._review()

    def refresh(self) -> None:
        """Compute the residuals, or the loss if no move needs them, afresh."""
        if self._conditional:
            self._chain.recompute_residual()
        else:
            self._marginal[0].refresh()

    def _impute(self) -> None:
        chain, level = self._chain, self._chain.level
        likelihood = chain.problem.response.sides, level.rates, chain.scale, level.asymmetries
        laplace.impute(chain.rng.stream, *likelihood, chain.excess, chain.residual)

    def _draw_scale(self) -> None:
        """Draw the scale with the latent weights integrated out: inverse gamma in the loss."""
        chain, level = self._chain, self._chain.level
        if self._conditional:
            chain.loss = laplace.total_loss(chain.residual, level.rates, level.asymmetries)
        assert level.scale_prior is not None
        shape, rate = level.scale_prior[0] + self._count, level.scale_prior[1] + chain.loss
        for k, term in self._scaled:
            shape += len(chain.parts[k]) / 2
            rate += term.precision(chain.hyperparameters[k]) @ chain.parts[k] ** 2 / 2
        chain.scale = rate / chain.rng.standard_gamma(shape)

    def _draw_weights(self) -> None:
        chain, level = self._chain, self._chain.level
        likelihood = chain.residual, level.rates, chain.scale, level.asymmetries
        laplace.draw_weights(chain.rng.stream, *likelihood, chain.weights, chain.shift)

    def _review(self) -> None:
        chain = self._chain
        chain.rng.drop_spare()
        if chain.sweeps <= chain.warmup:
            for smooth in chain.candidates:
                if smooth.reference is None and chain.sweeps == hamiltonian.SETTLING_SWEEPS:
                    hamiltonian.measure_density(smooth, chain)
        self._choose_moves()
        self.refresh()

    def _choose_moves(self) -> None:
        """Give each block the moves that are working out for it."""
        chain = self._chain
        chosen = [hamiltonian.is_chosen(smooth, chain) for smooth in chain.candidates]
        smooth = [block for block, taken in zip(chain.candidates, chosen, strict=True) if taken]
        moved = {term for block in smooth for term in block.block.terms}
        blocks = [block for block in chain.problem.blocks if block.members[0].term not in moved]
        guided = [block for block in blocks if is_guided(block, chain)]
        if (choice := (chosen, [block.key for block in guided], chain.adapting)) == self._chosen:
            return
        self._chosen = choice
        redrawn = [k for k, term in enumerate(chain.problem.terms) if overrides(term, "redraw")]
        self._marginal = [hamiltonian.HamiltonianMove(block, chain) for block in smooth]
        self._guided = [GuidedMove(block, chain) for block in guided]
        self._conditional: list[Callable[[], None]] = [
            *(GaussianMove(b, chain, relieved=b in guided and not chain.adapting) for b in blocks),
            *(RedrawMove(k, chain) for k in redrawn),
        ]

    def _initialise(self) -> None:
        """Start near the posterior; under Gibbs by least squares, shifted to the quantile."""
        chain = self._chain
        if self._conditional and not chain.placed:
            chain.recompute_residual()
            response = chain.problem.response
            chain.weights[:] = response.unit**-2
            chain.shift[:] = outlying = response.values - response.tamed()
            for _ in range(2):
                for move in self._conditional:
                    move()
                chain.shift[:] = outlying - np.quantile(chain.residual - outlying, chain.level.tau)
        elif not chain.placed:
            self._marginal[0].initialise()
        for term, part in zip(chain.problem.terms, chain.parts, strict=True):
            if (first := term.first_coefficients()) is not None:
                part[:] = first
