"""The linear algebra of a whole model, analysed once and shared by all quantiles."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from staqr.model.footprint import Footprint
from staqr.model.model import Model
from staqr.numerics.jit import Array
from staqr.numerics.normal import Normal
from staqr.posterior import constants
from staqr.posterior.block import Block, Member, checked_precision, lay_out, plan_joint
from staqr.posterior.quantile import Matrix
from staqr.terms.contract import Term


@dataclass(frozen=True, eq=False)
class System:
    """One block of all terms. Vectors of coefficients are in the block's order.

    A *gram* is the array in which the block's layout stores cross-products ``X' W X``. ``members``
    are in the order of the terms, and ``stored`` locates each of the prior's values in a gram.
    Any ``tick`` is called at each factorisation.
    """

    terms: tuple[Term, ...]
    footprint: Footprint
    block: Block
    members: tuple[Member, ...]
    stored: Array
    unit: float
    tick: Callable[[], None] | None = None

    @classmethod
    def of(cls, model: Model, cholesky: str = "auto") -> "System":
        """Check the terms against the contract, and order the joint precision."""
        footprint = model.summary.footprint if model.summary else Footprint.of(model.rows.designs)
        precisions, unit = _precisions(model.terms, footprint), model.response.unit
        block = plan_joint(model.terms, footprint, precisions, unit, cholesky)
        return cls._laid_out(model.terms, footprint, block, unit)

    def with_terms(self, terms: Sequence[Term]) -> "System":
        """Keep the layout for terms whose priors differ only on the diagonal."""
        order, footprint = [member.term for member in self.block.members], self.footprint
        precisions, floors = _precisions(terms, footprint), footprint.squares / self.unit**2
        block = lay_out(order, terms, footprint.sizes, precisions, floors, self.block.layout)
        return replace(self._laid_out(terms, footprint, block, self.unit), tick=self.tick)

    @classmethod
    def _laid_out(
        cls, terms: Sequence[Term], footprint: Footprint, block: Block, unit: float
    ) -> "System":
        members = tuple(sorted(block.members, key=lambda member: member.term))
        stored = block.layout.locate(*block.entries[:, :2].T)
        return cls(tuple(terms), footprint, block, members, stored, unit)

    @property
    def size(self) -> int:
        """The number of coefficients."""
        return len(self.block.coefficients)

    def normal(self, gram: Array, precision: Array) -> Normal:
        """Factorise ``gram`` plus the prior's ``precision``.

        Each constraint has an anchor, whose faint extra precision makes the matrix definite in the
        direction that the constraint bars. It must exceed the rounding of the stiffest prior too,
        since such a direction can run through several terms.
        """
        if self.tick:
            self.tick()
        block, anchors = self.block, self.block.anchors[:, 1]
        values = np.append(gram, 0.0)
        values[anchors] += constants.ANCHOR * (gram[anchors] + block.least)
        if len(anchors):
            places, owners = self._anchored
            data = np.array([np.abs(gram[self.stored[place]]).sum() for place in places])
            prior = np.array([np.abs(precision[place]).sum() for place in places])
            stiffness = (prior[data > 0] / data[data > 0]).sum()
            values[anchors] += constants.ROUNDING * stiffness * data[owners]
        values[block.entries[:, 2]] += precision
        return Normal(block.layout, values, block.constraints)

    def pull(self, precision: Array, deviation: Array) -> Array:
        """Multiply the prior's precision by a vector."""
        rows, columns = self.block.entries[:, 0], self.block.entries[:, 1]
        return np.asarray(np.bincount(rows, precision * deviation[columns], self.size), np.float64)

    def within(self, ranks: Array, values: slice) -> tuple[Array, Array]:
        """Return the rows and columns of some of the prior's values, among some coefficients."""
        order, entries = np.argsort(ranks), self.block.entries[values]
        rows, columns = order[np.searchsorted(ranks, entries[:, :2].T, sorter=order)]
        return rows, columns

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

    def as_whole(self, gram: Array) -> Any:
        """Return a gram as a symmetric sparse matrix in the block's order, for products."""
        rows, columns = self._coordinates
        used = (gram != 0) & (rows <= columns)
        half = sparse.csr_array((gram[used], (rows[used], columns[used])), shape=(self.size,) * 2)
        return half + half.T - sparse.diags_array(half.diagonal())

    def uncoupled(self, gram: Array, marked: Array) -> Array:
        """Return a gram without the products between the ``marked`` coefficients and the others."""
        rows, columns = self._coordinates
        return np.where(marked[rows] == marked[columns], gram, 0.0)

    def prior_matrix(self, precision: Array) -> Any:
        """Return the prior's ``precision`` in the same form."""
        return sparse.csr_array((precision, self.block.entries[:, :2].T), shape=(self.size,) * 2)

    def as_gram(self, matrix: Matrix) -> Array:
        """Undo ``as_matrix``."""
        entries, layout = matrix.tocoo(), self.block.layout
        gram = np.zeros(layout.entries)
        gram[layout.locate(self._ranks[entries.row], self._ranks[entries.col])] = entries.data
        return gram

    @cached_property
    def _anchored(self) -> tuple[list[slice], Array]:
        """The prior's values of each term with anchors, and which of those each anchor lies in."""
        term_of = np.empty(self.size, np.int64)
        for k, member in enumerate(self.members):
            term_of[member.ranks] = k
        terms, owners = np.unique(term_of[self.block.anchors[:, 0]], return_inverse=True)
        return [self.members[k].prior for k in terms], owners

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


def _precisions(terms: Sequence[Term], footprint: Footprint) -> list[Any]:
    matrices = map(checked_precision, terms, footprint.sizes)
    pairs = zip(matrices, footprint.sizes, strict=True)
    return [sparse.eye_array(n, format="csr") if matrix is None else matrix for matrix, n in pairs]
