"""A block's Gaussian conditional under one setting of the hyperparameters."""

import math

import numpy as np

from staqr.errors import StaqrError
from staqr.numerics import gaussian
from staqr.numerics.jit import Array
from staqr.numerics.simplicial import SimplicialFactor
from staqr.posterior.block import Block
from staqr.sampler.prior import BlockPrior


def score_and_constraints(block: Block) -> Array:
    """Return the vectors that a factor whitens: a row for the score, then the constraints."""
    return np.concatenate([np.zeros((1, len(block.coefficients))), block.constraints])


class Factored:
    """The factor of ``gram`` plus the prior, and the whitened ``vectors`` of ``numerics.gaussian``.

    It reads ``gram``, the ``unwhitened`` vectors and the prior's arrays anew at each evaluation.
    """

    def __init__(self, block: Block, prior: BlockPrior, gram: Array, unwhitened: Array) -> None:
        values = np.zeros(len(gram) + 1)
        self.factor = block.layout.factor(values)
        self.vectors = np.empty_like(unwhitened)
        self.log_evidence = 0.0
        self.arrays = (block.layout.head.starts, block.layout.head.rows, values, self.vectors)
        self._prior = prior
        inputs = (gram, unwhitened, block.entries, prior.precision, prior.deviation)
        self.system = (*inputs, values, self.vectors)
        self.structure = self.factor.arrays if isinstance(self.factor, SimplicialFactor) else None

    def evaluate(self) -> float:
        """Factorise, and return the log evidence apart from the prior's normalising constant."""
        return self.note(self._factorise())

    def gain_over(self, current: "Factored") -> float:
        """Evaluate a proposal. One so wild that its precision is singular is never accepted."""
        evidence = self._factorise()
        return self.note(evidence) - current.log_evidence if math.isfinite(evidence) else -math.inf

    def _factorise(self) -> float:
        if self.structure:
            evidence = gaussian.evaluate(*self.system, *self.structure)
        else:
            evidence = gaussian.assemble(*self.system) - self.factor.factorise()
            if math.isfinite(evidence):
                self.factor.forward(self.vectors)
                evidence += gaussian.constrain(self.vectors)
        return float(evidence)

    def note(self, evidence: float) -> float:
        """Keep the log evidence of a factorisation, which is not finite if that failed."""
        if not math.isfinite(evidence):
            raise StaqrError(
                f"The data and the prior do not determine the coefficients of {self._prior.names}. "
                "Remove a term that repeats another or give a more informative prior; under an "
                "estimated scale, look for a gross outlier in the response."
            )
        self.log_evidence = evidence
        return evidence
