"""One sweep of the sampler (after Waldmann et al., 2013, section 2.1)."""

from collections.abc import Callable

import numpy as np

from staqr.numerics import laplace
from staqr.sampler.candidates import SmoothModel, SmoothTerm
from staqr.sampler.gibbs import GaussianMove, RedrawMove
from staqr.sampler.guided import GuidedMove, GuidedRedraw, is_guided
from staqr.sampler.hamiltonian import ModelMove, TermMove, is_chosen, measure_density
from staqr.sampler.state import Chain
from staqr.terms.contract import overrides


class Sweep:
    """Calling it updates every unknown of a chain once.

    Running totals are recomputed, and moves chosen, after each stride of sweeps. A chain that
    pauses only there gives the same draws, bit for bit, however it is cut into stretches.
    """

    def __init__(self, chain: Chain) -> None:
        self._chain, constants = chain, chain.constants
        terms = list(enumerate(chain.problem.terms))
        self._updating = [(k, term) for k, term in terms if overrides(term, "update")]
        self._scaled = [(k, term) for k, term in terms if term.scaled]
        self._count = chain.likelihood.observed.count
        waits = len(chain.residual) // constants.rows_per_period
        self._guided_period = min(1 + waits, constants.longest_guided_period)
        self._chosen: object = None
        self._choose_moves()
        if chain.sweeps == 0:
            self._initialise()
        self.refresh()

    def __call__(self) -> None:
        chain, likelihood = self._chain, self._chain.likelihood
        if chain.excess is not None:
            likelihood.impute(chain.rng, chain.scale, chain.excess, chain.residual)
        if likelihood.scale_prior:
            self._draw_scale(*likelihood.scale_prior)
        for marginal in self._marginal:
            marginal()
        if chain.adapting or chain.sweeps % self._guided_period == 0:
            for guided in self._guided:
                guided()
        if self._conditional:
            weights = chain.row_precision, chain.row_shift
            likelihood.draw_weights(chain.rng, chain.scale, chain.residual, *weights)
            for move in self._conditional:
                move()
        states = chain.hyperparameters
        for k, term in self._updating:
            states[k] = term.update(states[k], chain.parts[k], chain.scale, chain.rng)
        chain.sweeps += 1
        if chain.sweeps % chain.constants.stride == 0:
            self._review()

    def refresh(self) -> None:
        """Compute the residuals, or the loss if no move needs them, afresh."""
        if self._model_move is None:
            self._chain.recompute_residual()
        else:
            self._model_move.refresh()

    def _draw_scale(self, shape: float, rate: float) -> None:
        """Draw the scale with the latent weights integrated out: inverse gamma in the loss."""
        chain, likelihood = self._chain, self._chain.likelihood
        if self._model_move is None:
            chain.loss = laplace.total_loss(chain.residual, likelihood.rates, likelihood.taus)
        shape, rate = shape + self._count, rate + chain.loss
        for k, term in self._scaled:
            shape += len(chain.parts[k]) / 2
            rate += term.precision(chain.hyperparameters[k]) @ chain.parts[k] ** 2 / 2
        chain.scale = rate / chain.rng.standard_gamma(shape)

    def _review(self) -> None:
        chain = self._chain
        chain.rng.drop_spare()
        if chain.sweeps == chain.constants.settling_sweeps <= chain.warmup:
            for smooth in chain.candidates:
                if isinstance(smooth, SmoothTerm):
                    measure_density(smooth, chain)
        self._choose_moves()
        self.refresh()

    def _choose_moves(self) -> None:
        """Give each block the moves that are working out for it."""
        chain, guide = self._chain, self._chain.guide
        chosen = [is_chosen(smooth, chain) for smooth in chain.candidates]
        smooth = [block for block, taken in zip(chain.candidates, chosen, strict=True) if taken]
        moved = {term for block in smooth for term in block.block.terms}
        blocks = [block for block in chain.problem.blocks if block.members[0].term not in moved]
        guided = [block for block in blocks if guide and is_guided(block, chain)]
        if (choice := (chosen, [block.key for block in guided], chain.adapting)) == self._chosen:
            return
        self._chosen = choice
        self._marginal = [
            ModelMove(block, chain) if isinstance(block, SmoothModel) else TermMove(block, chain)
            for block in smooth
        ]
        self._model_move = next((m for m in self._marginal if isinstance(m, ModelMove)), None)
        self._guided: list[Callable[[], None]] = []
        if guide:
            self._guided += [GuidedMove(block, chain, guide) for block in guided]
            self._guided += [GuidedRedraw(k, chain, guide) for k in guide.roots]
        latent, backups = (chain.row_precision, chain.row_shift), [] if chain.adapting else guided
        redrawn = [k for k, term in enumerate(chain.problem.terms) if overrides(term, "redraw")]
        self._conditional: list[Callable[[], None]] = [
            *(GaussianMove(block, chain, latent, backup=block in backups) for block in blocks),
            *(RedrawMove(k, chain, backup=bool(guide and k in guide.roots)) for k in redrawn),
        ]

    def _initialise(self) -> None:
        """Start near the posterior; under Gibbs by least squares, shifted to the quantile."""
        chain = self._chain
        # Under steady weights, the first sweep is itself a draw around least squares.
        if self._model_move is None and not (chain.placed or chain.likelihood.steady):
            chain.recompute_residual()
            observed, unit = chain.likelihood.observed, chain.likelihood.response.unit
            chain.row_precision[:] = unit**-2
            chain.row_shift[:] = outlying = observed.values - observed.winsorised(unit)
            for _ in range(2):
                for move in self._conditional:
                    move()
                quantile = np.quantile(chain.residual - outlying, chain.likelihood.tau)
                chain.row_shift[:] = outlying - quantile
        elif self._model_move is not None and not chain.placed:
            self._model_move.initialise()
        for term, part in zip(chain.problem.terms, chain.parts, strict=True):
            if (first := term.first_coefficients()) is not None:
                part[:] = first
