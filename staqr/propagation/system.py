"""The linear algebra of a whole model, analysed once and shared by all quantiles."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from staqr.model.footprint import Footprint
from staqr.model.model import Model
from staqr.model.partitioned import Partitioned
from staqr.model.response import Response
from staqr.numerics.jit import Array
from staqr.numerics.joint import JointDesign
from staqr.numerics.normal import Normal
from staqr.partitions.parts import Parts
from staqr.posterior.block import Block, Member, checked_precision, plan_joint
from staqr.terms.contract import Term

_FAINT = 1e-6  # of an anchor's diagonal: above the rounding of a factor, and far below any effect


@dataclass(frozen=True, eq=False)
class System:
    """One block of all terms. Vectors of coefficients are in the block's order.

    ``members`` are in the order of the terms, and ``stored`` locates each of the prior's values.
    There are so many ``rows``, which ``count`` as so many. Some may be ``censored``.
    """

    terms: tuple[Term, ...]
    block: Block
    members: tuple[Member, ...]
    stored: Array
    rows: int
    count: float
    unit: float
    censored: bool
    _parts: tuple[Parts[JointDesign], Parts[Response]] | None

    @classmethod
    def of(cls, model: Model, cholesky: str = "auto", rows: Partitioned | None = None) -> "System":
        """Check the terms against the contract, and order the joint precision.

        A model whose ``rows`` lie elsewhere has no design and no response without them.
        """
        if model.outline is None:
            rows = Partitioned.of(model)
            footprint = Footprint.of(rows.designs)
        else:
            footprint = model.outline.footprint
        terms, sizes, unit = model.terms, footprint.sizes, model.response.unit
        precisions = [checked_precision(*pair) for pair in zip(terms, sizes, strict=True)]
        precisions = [
            sparse.eye_array(size, format="csr") if precision is None else precision
            for precision, size in zip(precisions, sizes, strict=True)
        ]
        block = plan_joint(terms, footprint, precisions, unit, cholesky)
        members, parts = tuple(sorted(block.members, key=lambda member: member.term)), None
        if rows is not None:
            ranks = [member.ranks for member in members]
            design = rows.designs.map(JointDesign.of, ranks, footprint.dense, block.layout)
            parts = design.kept(12.0 * model.rows * footprint.width), rows.response
        stored, censored = block.layout.locate(*block.entries[:, :2].T), model.extras.censored
        return cls(
            terms, block, members, stored, model.rows, model.count, unit, bool(censored), parts
        )

    @property
    def design(self) -> Parts[JointDesign]:
        """All terms' designs side by side."""
        assert self._parts
        return self._parts[0]

    @property
    def response(self) -> Parts[Response]:
        """The response."""
        assert self._parts
        return self._parts[1]

    @property
    def size(self) -> int:
        """The number of coefficients."""
        return len(self.block.coefficients)

    @property
    def least_variance(self) -> float:
        """What stands for the variance of a row of zeros, which has none."""
        return (1e-15 * self.unit) ** 2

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

    def as_matrix(self, gram: Array) -> Any:
        """Return cross-products in a form that holds in any layout, which ``from_matrix`` reads."""
        ranks = np.argsort(self.block.coefficients)
        return self.block.layout.matrix(gram)[ranks][:, ranks]

    def from_matrix(self, matrix: Any) -> Array:
        """Undo ``as_matrix``."""
        order = self.block.coefficients
        return self.block.layout.stored(matrix[order][:, order])
