"""Terms whose coefficients share one precision matrix, and where its entries are stored."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from staqr.errors import StaqrError
from staqr.model.footprint import Footprint
from staqr.numerics.cholesky import Layout
from staqr.numerics.jit import Array
from staqr.numerics.variates import Random
from staqr.terms.contract import Term, overrides


@dataclass(frozen=True, eq=False)
class Member:
    """One term's place in a block.

    ``ranks`` renumbers its coefficients into the block's order, and ``prior`` locates its share of
    the prior's values.
    """

    term: int
    ranks: Array
    prior: slice


@dataclass(frozen=True, eq=False)
class Block:
    """Terms that are drawn together, and where their joint precision is stored.

    ``coefficients`` locates the block's coefficients, in its order, among all of the model's.
    ``entries``, ``anchors`` and ``least`` are described in ``numerics.gaussian``.
    """

    members: tuple[Member, ...]
    layout: Layout
    coefficients: Array
    entries: Array
    constraints: Array
    anchors: Array
    least: Array

    @property
    def terms(self) -> set[int]:
        """The positions of its terms."""
        return {member.term for member in self.members}

    @cached_property
    def key(self) -> str:
        """What tells this block's tuning from that of others."""
        return "+".join(str(member.term) for member in self.members)


def plan_joint(
    terms: Sequence[Term],
    footprint: Footprint,
    precisions: Sequence[Any],
    unit: float,
    cholesky: str,
) -> Block:
    """Lay out all terms as one block, with the dense designs last in its border."""
    sizes, chosen = footprint.sizes, np.argsort(footprint.dense, kind="stable").tolist()
    order = np.argsort(np.repeat(footprint.dense, sizes), kind="stable")
    pattern = footprint.pattern + sparse.block_diag(
        list(map(symmetric_pattern, precisions)), format="csr"
    )
    border = np.repeat(footprint.border, sizes)
    layout = Layout.analyse(
        pattern[order][:, order], border[order], cholesky, [sizes[k] for k in chosen]
    )
    return lay_out(chosen, terms, sizes, precisions, footprint.squares / unit**2, layout)


def lay_out(
    chosen: Sequence[int],
    terms: Sequence[Term],
    sizes: Sequence[int],
    precisions: Sequence[Any],
    floors: Array,
    layout: Layout,
) -> Block:
    """Place the ``chosen`` terms' coefficients, priors and constraints in a layout."""
    size, first = len(layout.rank), np.cumsum([0, *sizes])
    ranks = np.split(layout.rank, np.cumsum([sizes[k] for k in chosen])[:-1])
    coefficients = np.empty(size, dtype=np.int64)
    members, entries, constraints, least, used = [], [], [], [], 0
    for k, rank in zip(chosen, ranks, strict=True):
        prior = precisions[k].tocoo()
        coefficients[rank] = np.arange(first[k], first[k + 1])
        members.append(Member(k, rank, slice(used, used + prior.nnz)))
        used += prior.nnz
        rows, cols = rank[prior.row], rank[prior.col]
        stored = np.where(rows >= cols, layout.locate(rows, cols), layout.entries)
        entries.append(np.column_stack([rows, cols, stored]))
        if (restrictions := terms[k].constraints()) is not None:
            constraints.append(np.zeros((len(restrictions), size)))
            constraints[-1][:, rank] = restrictions
            least += [floors[k]] * len(restrictions)

    matrix = np.concatenate([np.empty((0, size)), *constraints])
    anchors = _anchors(matrix)
    return Block(
        members=tuple(members),
        layout=layout,
        coefficients=coefficients,
        entries=np.concatenate(entries).astype(np.uint32),
        constraints=matrix,
        anchors=np.column_stack([anchors, layout.locate(anchors, anchors)]).astype(np.uint32),
        least=np.array(least, dtype=np.float64),
    )


def _anchors(constraints: Array) -> Array:
    """Pick for each constraint the column that it weighs most, and never one twice."""
    taken: list[int] = []
    for row in np.abs(constraints):
        row[taken] = -1
        taken.append(int(row.argmax()))
    return np.array(taken, dtype=np.int64)


def symmetric_pattern(prior: Any) -> Any:
    """Mark the entries that a precision stores, in both triangles."""
    marks = sparse.csr_array((np.ones(prior.nnz), prior.indices, prior.indptr), prior.shape)
    return marks + marks.T


def checked_precision(term: Term, size: int) -> Any:
    """Return a term's precision at some state. Kernels do not check shapes, so this does."""

    def require(condition: object, rule: str) -> None:
        if not condition:
            raise StaqrError(f"{term.name}: {rule}. Its design has {size} columns.")

    state = term.start(Random.seeded(0))
    require(isinstance(state, dict), "start must return a dict")
    require(all(name in state for name in term.variances), "start must set all its variances")
    require(not term.variances or overrides(term, "log_prior"), "variances need a log_prior")
    if not term.gaussian:
        return None
    structure = term.structure()
    structure = sparse.eye_array(size, format="csr") if structure is None else structure
    require(
        getattr(structure, "format", None) == "csr" and structure.shape == (size, size),
        "structure must be a square sparse CSR matrix with a row for each coefficient",
    )
    values = np.asarray(term.precision(state), dtype=np.float64)
    require(
        values.shape == (structure.nnz,) and np.isfinite(values).all(),
        f"precision must return {structure.nnz} finite values, one for each entry of structure",
    )
    precision = sparse.csr_array((values, structure.indices, structure.indptr), (size, size))
    asymmetry = abs(precision - precision.T).max() if values.size else 0.0
    require(asymmetry <= 1e-10 * np.abs(values).max(initial=0), "the precision must be symmetric")
    mean, constraints = term.mean(state), term.constraints()
    require(mean is None or np.shape(mean) == (size,), "mean must have a value per coefficient")
    require(
        constraints is None or np.shape(constraints)[1:] == (size,),
        "constraints must be a matrix with a column for each coefficient",
    )
    return precision
