"""Hamiltonian moves on the check loss itself, with the latent weights integrated out."""

import math
from functools import partial

import numpy as np

from staqr.numerics.leapfrog import trajectory
from staqr.numerics.rows import Reference, linearise, loss_at
from staqr.sampler.candidates import SmoothBlock
from staqr.sampler.carrying import Carrier
from staqr.sampler.factored import Factored
from staqr.sampler.prior import BlockPrior
from staqr.sampler.state import Chain

_TARGET_ACCEPTANCE = 0.75
_DURATION = 2.2  # a third of a standard normal's turn, and so a quarter of a wider direction's
_FIRST_STEP, _LONGEST_STEP = 0.4, 0.85
_SHORTEST_STEP = 0.15  # a loss that needs shorter ones is too rough, and Gibbs does better
_PATIENCE = 20  # sweeps at the shortest step before giving way
SETTLING_SWEEPS = 50
"""Gibbs sweeps that a block beside others gets first, so that the residuals show its curvature."""


def tuning_key(smooth: SmoothBlock, name: str) -> str:
    """Name one of a block's settings in a chain's ``tuning``."""
    return f"{smooth.block.key}:{name}"


def is_chosen(smooth: SmoothBlock, chain: Chain) -> bool:
    """Tell whether a candidate moves by Hamiltonian dynamics at this point of the chain."""
    if chain.tuning.get(tuning_key(smooth, "rough"), 0) >= _PATIENCE:
        return False
    return smooth.reference is not None or tuning_key(smooth, "density") in chain.tuning


def measure_density(smooth: SmoothBlock, chain: Chain) -> None:
    """Note the density of the residuals at zero, which scales the mass matrix."""
    sizes = np.abs(chain.residual * chain.level.rates)
    share = min(chain.level.tau, 1 - chain.level.tau) / 2
    if reach := np.quantile(sizes, share):
        chain.tuning[tuning_key(smooth, "density")] = float(share / (2 * reach) / chain.scale)


class HamiltonianMove:
    """Move a block along a trajectory whose mass matrix is the curvature plus the prior precision.

    Before that, each term's variances move and carry its coefficients along.
    """

    def __init__(self, smooth: SmoothBlock, chain: Chain) -> None:
        block, rows = smooth.block, smooth.rows
        self._smooth, self._chain, self._index = smooth, chain, block.coefficients
        self._prior, size = BlockPrior(block, chain), len(block.coefficients)
        self._given = np.concatenate([np.zeros((1, size)), block.constraints])
        gram = smooth.gram * chain.tuning.get(tuning_key(smooth, "density"), 1.0)
        self._current = Factored(block, self._prior, gram, self._given)
        self._scratch = np.empty(len(rows.needed)), np.empty(len(rows.values)), np.empty((4, size))
        self._change = np.zeros(size)
        unscreened = chain.residual, chain.level.rates, np.empty(0), np.empty((0, 0))
        self._reference = smooth.reference or Reference(*unscreened, np.empty(size + 1))
        self._step_key = tuning_key(smooth, "step")
        self._carriers, self._moved = [], np.empty(size)
        for part, own in smooth.parts:
            assert smooth.approximation is not None
            place = slice(part.coefficients[0], part.coefficients[-1] + 1)
            curvature = smooth.approximation.curvature[place, place].copy()
            carrier = Carrier(part, own, curvature, chain, partial(self._energy, place))
            self._carriers.append((place, carrier))
        self._prior.refresh()
        self._current.evaluate()

    def __call__(self) -> None:
        chain, prior, change = self._chain, self._prior, self._change
        approximation = self._smooth.approximation
        if approximation is None:
            linearise(
                self._smooth.rows, self._reference, chain.level.asymmetries, *self._scratch[:2]
            )
            change.fill(0.0)
        else:
            np.subtract(chain.coefficients, approximation.centre, out=change)
            for place, carrier in self._carriers:
                score = approximation.score[place] - approximation.curvature[place] @ change
                carrier(score, chain.loss / chain.scale)
                change[place] += carrier.taken
                chain.coefficients[place] += carrier.taken
                chain.loss = carrier.energy * chain.scale
        if prior.precision.size:
            prior.refresh()
        if prior.varies:
            self._current.evaluate()

        step_size = chain.tuning.get(self._step_key, _FIRST_STEP)
        loss, chance = trajectory(
            chain.rng.stream,
            self._smooth.rows,
            self._reference,
            (self._smooth.block.entries, prior.precision, prior.deviation),
            self._current.arrays,
            self._scratch,
            chain.scale,
            step_size,
            round(_DURATION / step_size),
            change,
        )
        if approximation is None:
            chain.coefficients[self._index] += change
            chain.problem.designs[self._smooth.block.members[0].term].subtract(
                change, chain.residual
            )
        else:
            np.add(approximation.centre, change, out=chain.coefficients)
            chain.loss = loss
        if chain.adapting:
            self._adapt(step_size, chance)

    def refresh(self) -> None:
        """Compute the chain's loss afresh."""
        assert self._smooth.approximation is not None
        np.subtract(self._chain.coefficients, self._smooth.approximation.centre, out=self._change)
        self._chain.loss = self._loss(self._change)

    def initialise(self) -> None:
        """Start at a draw from the normal approximation, widened so that chains differ."""
        chain, found = self._chain, self._smooth.approximation
        assert found is not None
        noise = chain.rng.standard_normal(len(found.root))
        chain.coefficients[:], chain.scale = found.centre + 1.5 * noise @ found.root, found.scale

    def _adapt(self, step_size: float, chance: float) -> None:
        tuning, rough = self._chain.tuning, tuning_key(self._smooth, "rough")
        step_size *= math.exp((chance - _TARGET_ACCEPTANCE) / (10 + self._chain.sweeps) ** 0.5)
        tuning[self._step_key] = min(max(step_size, _SHORTEST_STEP), _LONGEST_STEP)
        tuning[rough] = tuning.get(rough, 0) + (step_size < _SHORTEST_STEP)

    def _loss(self, change: np.ndarray) -> float:
        work, sums, vectors = self._scratch
        return loss_at(self._smooth.rows, self._reference, change, work, sums, vectors[0])

    def _energy(self, place: slice, step: np.ndarray) -> float:
        self._moved[:] = self._change
        self._moved[place] += step
        return self._loss(self._moved) / self._chain.scale
