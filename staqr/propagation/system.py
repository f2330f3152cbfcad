"""The linear algebra of a whole model, analysed once and shared by all quantiles."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from staqr.model.model import Model
from staqr.numerics.jit import Array
from staqr.numerics.joint import JointDesign
from staqr.numerics.normal import Normal
from staqr.sampler.block import Block, Member, plan_joint
from staqr.sampler.problem import checked_precision
from staqr.terms.contract import Term

_FAINT = 1e-6  # of an anchor's diagonal: above the rounding of a factor, and far below any effect


@dataclass(frozen=True, eq=False)
class System:
    """One block of all terms. Vectors of coefficients are in the block's order.

    ``members`` are in the order of the terms, and ``stored`` locates each of the prior's values.
    """

    terms: tuple[Term, ...]
    block: Block
    members: tuple[Member, ...]
    design: JointDesign
    stored: Array

    @classmethod
    def of(cls, model: Model, cholesky: str = "auto") -> "System":
        """Check the terms against the contract, and order the joint precision."""
        terms, designs = model.terms, model.designs
        precisions = [checked_precision(*pair) for pair in zip(terms, designs, strict=True)]
        precisions = [
            sparse.eye_array(design.size, format="csr") if precision is None else precision
            for precision, design in zip(precisions, designs, strict=True)
        ]
        block = plan_joint(terms, designs, precisions, model.response.unit, cholesky)
        members = tuple(sorted(block.members, key=lambda member: member.term))
        design = JointDesign.of(designs, [member.ranks for member in members], block.layout)
        return cls(terms, block, members, design, block.layout.locate(*block.entries[:, :2].T))

    @property
    def size(self) -> int:
        """The number of coefficients."""
        return len(self.block.coefficients)

    def normal(self, gram: Array, precision: Array) -> Normal:
        """Factorise ``gram`` plus the prior's ``precision``.

        Each constraint has an anchor, whose faint extra precision makes the matrix definite in the
        direction that the constraint bars.
        """
        block, anchors = self.block, self.block.anchors[:, 1]
        values = np.append(gram, 0.0)
        values[anchors] += _FAINT * (gram[anchors] + block.least)
        values[block.entries[:, 2]] += precision
        return Normal(block.layout, values, block.constraints)

    def pull(self, precision: Array, deviation: Array) -> Array:
        """Multiply the prior's precision by a vector."""
        rows, columns = self.block.entries[:, 0], self.block.entries[:, 1]
        return np.asarray(np.bincount(rows, precision * deviation[columns], self.size), np.float64)

    def in_block_order(self, coefficients: Array) -> Array:
        """Undo ``in_model_order``."""
        return coefficients[self.block.coefficients]

    def in_model_order(self, coefficients: Array) -> Array:
        """Reorder the first axis, so that the terms follow each other."""
        return coefficients[np.argsort(self.block.coefficients)]
