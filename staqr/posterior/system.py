"""The linear algebra of a whole model, analysed once and shared by all quantiles."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from staqr.model.footprint import Footprint
from staqr.model.model import Model
from staqr.numerics.jit import Array
from staqr.numerics.normal import Normal
from staqr.posterior import constants
from staqr.posterior.block import Block, Member, checked_precision, plan_joint
from staqr.posterior.quantile import Matrix
from staqr.terms.contract import Term


@dataclass(frozen=True, eq=False)
class System:
    """One block of all terms. Vectors of coefficients are in the block's order.

    A *gram* is the array in which the block's layout stores cross-products ``X' W X``. ``members``
    are in the order of the terms, and ``stored`` locates each of the prior's values in a gram.
    """

    terms: tuple[Term, ...]
    footprint: Footprint
    block: Block
    members: tuple[Member, ...]
    stored: Array

    @classmethod
    def of(cls, model: Model, cholesky: str = "auto") -> "System":
        """Check the terms against the contract, and order the joint precision."""
        footprint = model.summary.footprint if model.summary else Footprint.of(model.rows.designs)
        precisions = []
        for term, size in zip(model.terms, footprint.sizes, strict=True):
            matrix = checked_precision(term, size)
            precisions.append(sparse.eye_array(size, format="csr") if matrix is None else matrix)
        block = plan_joint(model.terms, footprint, precisions, model.response.unit, cholesky)
        members = tuple(sorted(block.members, key=lambda member: member.term))
        stored = block.layout.locate(*block.entries[:, :2].T)
        return cls(model.terms, footprint, block, members, stored)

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
        values[anchors] += constants.ANCHOR * (gram[anchors] + block.least)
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
        return coefficients[self._ranks]

    def as_matrix(self, gram: Array) -> Matrix:
        """Return a gram in a form that holds in any layout, and so can be saved."""
        rows, columns = self._coordinates
        used = (gram != 0) & (rows <= columns)
        places = self.block.coefficients[rows[used]], self.block.coefficients[columns[used]]
        return sparse.coo_array((gram[used], places), shape=(self.size, self.size))

    def as_gram(self, matrix: Matrix) -> Array:
        """Undo ``as_matrix``."""
        entries, layout = matrix.tocoo(), self.block.layout
        gram = np.zeros(layout.entries)
        gram[layout.locate(self._ranks[entries.row], self._ranks[entries.col])] = entries.data
        return gram

    @cached_property
    def _ranks(self) -> Array:
        return np.argsort(self.block.coefficients)

    @cached_property
    def _coordinates(self) -> tuple[Array, Array]:
        """The two coefficients of each entry of a gram. Those that count have the lower first."""
        layout = self.block.layout
        n_head = self.size - layout.border
        rows, columns = np.indices((self.size, layout.border), np.int32).reshape(2, -1)
        head = np.repeat(np.arange(n_head, dtype=np.int32), np.diff(layout.head.starts))
        return np.append(head, rows), np.append(layout.head.rows.astype(np.int32), columns + n_head)
