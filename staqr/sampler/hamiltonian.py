"""Hamiltonian moves on the check loss itself, with the latent weights integrated out."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from staqr.numerics import gaussian
from staqr.numerics.jit import Array
from staqr.numerics.leapfrog import trajectory
from staqr.numerics.rows import Reference, linearise, loss_at
from staqr.posterior.block import Block
from staqr.sampler.candidates import SmoothBlock, SmoothModel, SmoothTerm
from staqr.sampler.factored import Factored, score_and_constraints
from staqr.sampler.prior import BlockPrior
from staqr.sampler.state import Chain

Energy = Callable[[Array], float]


def is_chosen(smooth: SmoothBlock, chain: Chain) -> bool:
    """Tell whether a candidate moves by Hamiltonian dynamics at this point of the chain."""
    if chain.tuning.get(f"{smooth.block.key}:rough", 0) >= chain.constants.patience:
        return False
    return isinstance(smooth, SmoothModel) or f"{smooth.block.key}:density" in chain.tuning


def measure_density(smooth: SmoothTerm, chain: Chain) -> None:
    """Note the density of the residuals at zero, which scales the mass matrix."""
    share = min(chain.likelihood.tau, 1 - chain.likelihood.tau) / 2
    if reach := np.quantile(np.abs(chain.residual * chain.likelihood.rates), share):
        chain.tuning[f"{smooth.block.key}:density"] = float(share / (2 * reach) / chain.scale)


class _HamiltonianMove:
    """A trajectory whose mass matrix is the likelihood's curvature plus the prior precision."""

    def __init__(self, smooth: SmoothBlock, chain: Chain, reference: Reference) -> None:
        block, rows, size = smooth.block, smooth.rows, len(smooth.block.coefficients)
        self._block, self._rows, self._reference, self._chain = block, rows, reference, chain
        self._prior, self._step_key = BlockPrior(block, chain), f"{block.key}:step"
        gram = smooth.gram * chain.tuning.get(f"{block.key}:density", 1.0)
        self._mass = Factored(block, self._prior, gram, score_and_constraints(block))
        self._scratch = np.empty(len(rows.needed)), np.empty(len(rows.values)), np.empty((4, size))
        self._change = np.zeros(size)  # of the coefficients, from the reference point
        self._prior.refresh()
        self._mass.evaluate()

    def _travel(self) -> float:
        """Move ``_change`` along a trajectory, if that is accepted; return the loss there."""
        chain, prior, constants = self._chain, self._prior, self._chain.constants
        if prior.precision.size:
            prior.refresh()
        if prior.varies:
            self._mass.evaluate()
        step = chain.tuning.get(self._step_key, constants.first_step)
        normal = self._block.entries, prior.precision, prior.deviation
        system = self._rows, self._reference, normal, self._mass.arrays, self._scratch, chain.scale
        n_steps = round(constants.duration / step)
        loss, chance = trajectory(chain.rng.stream, *system, step, n_steps, self._change)
        if chain.adapting:
            shortest, rough = constants.shortest_step, f"{self._block.key}:rough"
            surplus = chance - constants.hamiltonian_acceptance
            step *= math.exp(surplus / (10 + chain.sweeps) ** 0.5)
            chain.tuning[self._step_key] = min(max(step, shortest), constants.longest_step)
            chain.tuning[rough] = chain.tuning.get(rough, 0) + (step < shortest)
        return loss


class TermMove(_HamiltonianMove):
    """Move one term's coefficients from the chain's residuals, visiting every row at each step."""

    def __init__(self, smooth: SmoothTerm, chain: Chain) -> None:
        size, ratios = len(smooth.block.coefficients), np.zeros(len(chain.residual))
        rows = chain.residual, chain.likelihood.rates, ratios
        super().__init__(smooth, chain, Reference(*rows, np.eye(size), np.empty(size + 1)))
        self._design = chain.problem.designs[smooth.block.members[0].term]

    def __call__(self) -> None:
        chain = self._chain
        linearise(self._rows, self._reference, chain.likelihood.taus, *self._scratch[:2])
        self._change.fill(0.0)
        self._travel()
        chain.coefficients[self._block.coefficients] += self._change
        self._design.subtract(self._change, chain.residual)


class ModelMove(_HamiltonianMove):
    """Move each term's variances, then all coefficients. It updates the loss, not the residuals."""

    def __init__(self, smooth: SmoothModel, chain: Chain) -> None:
        super().__init__(smooth, chain, smooth.reference)
        self._normal, self._moved = smooth.approximation, np.empty_like(self._change)
        self._carriers = []
        for part, gram in smooth.parts:
            place = slice(part.coefficients[0], part.coefficients[-1] + 1)
            curvature = self._normal.curvature[place, place].copy()
            carrier = _Carrier(part, gram, curvature, chain, partial(self._energy, place))
            self._carriers.append((place, carrier))

    def __call__(self) -> None:
        chain, normal, change = self._chain, self._normal, self._change
        np.subtract(chain.coefficients, normal.centre, out=change)
        for place, carrier in self._carriers:
            score = normal.score[place] - normal.curvature[place] @ change
            carrier(score, chain.loss / chain.scale)
            change[place] += carrier.taken
            chain.coefficients[place] += carrier.taken
            chain.loss = carrier.energy * chain.scale
        chain.loss = self._travel()
        np.add(normal.centre, change, out=chain.coefficients)

    def refresh(self) -> None:
        """Compute the chain's loss afresh."""
        np.subtract(self._chain.coefficients, self._normal.centre, out=self._change)
        self._chain.loss = self._loss(self._change)

    def initialise(self) -> None:
        """Start at a draw from the normal approximation, widened so that chains differ."""
        chain, normal = self._chain, self._normal
        noise = chain.constants.overdispersion * chain.rng.standard_normal(len(normal.root))
        chain.coefficients[:], chain.scale = normal.centre + noise @ normal.root, normal.scale

    def _loss(self, change: Array) -> float:
        work, sums, vectors = self._scratch
        return loss_at(self._rows, self._reference, change, work, sums, vectors[0])

    def _energy(self, place: slice, step: Array) -> float:
        self._moved[:] = self._change
        self._moved[place] += step
        return self._loss(self._moved) / self._chain.scale


class _Carrier:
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
        step, gain = self._step, self._trial.gain_over(self._current)
        if gain == -math.inf:
            return gain
        gaussian.relax(self._chain.rng.stream, self._whitened, self._trial.vectors, 1.0, step)
        self._trial.factor.backward(step)
        energy = self._energy(step)
        self._tried = energy, energy + float(step @ (self._score - self._curvature @ step / 2))
        return gain + self._error - self._tried[1]

    def _accept(self) -> None:
        self._current, self._trial = self._trial, self._current
        self.taken[:], (self.energy, self._error) = self._step, self._tried
