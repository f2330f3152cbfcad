"""The symbolic work for one block, done once and shared by all chains and quantiles."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
from scipy import sparse

from staqr.numerics.cholesky import Layout
from staqr.numerics.jit import Array
from staqr.numerics.simplicial import Simplicial
from staqr.posterior.block import Block, Member, lay_out, symmetric_pattern
from staqr.sampler.grouping import PlanInputs, group_terms

Operand = tuple[Array, Array, Array, Array]
"""A design's values, columns, runs and index, as ``cross_into_border`` takes them."""


@dataclass(frozen=True, eq=False)
class GibbsBlock(Block):
    """A block that ``walks`` its variances, ``draws`` its coefficients, or both.

    For each member, ``columns`` renumbers its design's columns and ``positions`` locates its part
    of ``Z' W Z``. The part between two members goes through ``border_pairs`` if one is compact,
    and through the sparse matrix ``head_pairs`` if not.
    """

    columns: tuple[Array, ...]
    positions: tuple[Array, ...]
    border_pairs: tuple[tuple[Operand, Operand], ...]
    head_pairs: Any
    walks: bool
    draws: bool


def plan_blocks(
    inputs: PlanInputs, subsets: Sequence[Array], cholesky: str
) -> tuple[GibbsBlock, ...]:
    """Group the Gaussian terms and analyse each block.

    A trial variance costs a factorisation. Where a border makes that dear, the variances walk in
    smaller blocks, and the joint block is factorised once a sweep to draw the coefficients.
    """
    blocks = []
    for chosen in group_terms(inputs, subsets):
        large = [k for k in chosen if not inputs.is_compact(k)]
        is_split = 0 < len(large) < len(chosen)
        blocks.append(_plan_gibbs(inputs, chosen, cholesky, walks=not is_split, draws=True))
        if is_split:
            for part in [large, *([k] for k in chosen if k not in large)]:
                if any(inputs.terms[k].variances for k in part):
                    blocks.append(_plan_gibbs(inputs, part, cholesky, walks=True, draws=False))
    return tuple(blocks)


def plan_dense(inputs: PlanInputs, chosen: Sequence[int]) -> Block:
    """Lay out a few coefficients in the model's order, with a full precision."""
    size = sum(inputs.designs[k].size for k in chosen)
    # The leapfrog kernel reads the factor itself, so that must have no dense tail.
    layout = Layout(np.arange(size), Simplicial.analyse(np.ones((size, size))), border=0)
    return _lay_out(inputs, chosen, layout)


def _lay_out(inputs: PlanInputs, chosen: Sequence[int], layout: Layout) -> Block:
    designs, unit = inputs.designs, inputs.unit
    sizes, floors = [design.size for design in designs], np.zeros(len(designs))
    floors[list(chosen)] = [np.mean(designs[k].values ** 2) / unit**2 for k in chosen]
    return lay_out(chosen, inputs.terms, sizes, inputs.precisions, floors, layout)


def _plan_gibbs(
    inputs: PlanInputs, chosen: Sequence[int], cholesky: str, *, walks: bool, draws: bool
) -> GibbsBlock:
    designs, lapack_from = inputs.designs, inputs.constants.lapack_from
    if len(chosen) == 1:
        in_border = {k: designs[k].is_dense and designs[k].size >= lapack_from for k in chosen}
    else:
        in_border = {k: inputs.is_compact(k) for k in chosen}
    sizes = [designs[k].size for k in chosen]
    border = np.repeat([in_border[k] for k in chosen], sizes)
    layout = Layout.analyse(_pattern(inputs, in_border), border, cholesky, sizes)
    block = _lay_out(inputs, chosen, layout)
    columns = tuple(m.ranks[designs[m.term].columns].astype(np.uint32) for m in block.members)
    border_pairs, head_pairs = _pairs(inputs, block)
    return GibbsBlock(
        **vars(block),
        columns=columns,
        positions=tuple(_positions(renumbered, layout) for renumbered in columns),
        border_pairs=border_pairs,
        head_pairs=head_pairs,
        walks=walks,
        draws=draws,
    )


def _positions(columns: Array, layout: Layout) -> Array:
    left, right = np.tril_indices(columns.shape[1])
    return np.ascontiguousarray(layout.locate(columns[:, left], columns[:, right]))


def _pattern(inputs: PlanInputs, in_border: dict[int, bool]) -> Any:
    """Mark the entries among a block's sparse terms that can ever be non-zero."""
    designs, incidences = inputs.designs, {}
    head = [k for k in in_border if not in_border[k]]
    for k in head:
        design = designs[k]
        columns = design.columns[design.runs()[design.index]] if len(head) > 1 else design.columns
        pointers = np.arange(len(columns) + 1) * design.width
        parts = (np.ones(columns.size), columns.flatten(), pointers)
        incidences[k] = sparse.csr_array(parts, shape=(len(columns), design.size))
    n_rows = max((incidence.shape[0] for incidence in incidences.values()), default=1)
    by_term = [incidences.get(k, sparse.csr_array((n_rows, designs[k].size))) for k in in_border]
    joint = sparse.hstack(by_term)
    priors = [symmetric_pattern(inputs.precisions[k]) for k in in_border]
    return joint.T @ joint + sparse.block_diag(priors)


def _pairs(inputs: PlanInputs, block: Block) -> tuple[tuple[tuple[Operand, Operand], ...], Any]:
    head_size = len(block.layout.rank) - block.layout.border
    border_pairs, head_pairs = [], None

    def operand(member: Member, offset: int) -> Operand:
        design = inputs.designs[member.term]
        columns = (member.ranks[design.columns] - offset).astype(np.uint32)
        return design.values, columns, design.runs(), design.index

    for left, right in combinations(sorted(block.members, key=lambda member: member.ranks[0]), 2):
        if right.ranks[0] >= head_size:
            border_pairs.append((operand(left, 0), operand(right, head_size)))
        else:
            scatter = _scatter(operand(left, 0), operand(right, 0), block.layout)
            head_pairs = scatter if head_pairs is None else head_pairs + scatter
    return tuple(border_pairs), head_pairs


def _scatter(left: Operand, right: Operand, layout: Layout) -> Any:
    """Build the matrix that maps the rows' precisions to the cross-products of two sparse terms."""
    (a, a_columns), (b, b_columns) = (
        (values.T[index], columns[runs[index]]) for values, columns, runs, index in (left, right)
    )
    positions = layout.locate(a_columns[:, :, None], b_columns[:, None, :])
    rows = np.repeat(np.arange(len(a)), positions[0].size)
    entries = ((a[:, :, None] * b[:, None, :]).ravel(), (positions.ravel(), rows))
    return sparse.csr_array(entries, shape=(len(layout.head.rows), len(a)))
