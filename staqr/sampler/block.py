"""The symbolic work for one block, done once and shared by all chains and quantiles."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np
from scipy import sparse

from staqr.numerics.cholesky import Layout
from staqr.numerics.design import Design
from staqr.numerics.jit import Array
from staqr.posterior.block import Block, Member, Operand, lay_out, symmetric_pattern
from staqr.sampler.grouping import group_terms, is_compact
from staqr.terms.contract import Term

_LAPACK_FROM = 40  # columns from which LAPACK factorises a dense block faster than the kernel


def plan_blocks(
    terms: Sequence[Term],
    designs: Sequence[Design],
    precisions: Sequence[Any],
    subsets: Sequence[Array],
    unit: float,
    cholesky: str,
) -> tuple[Block, ...]:
    """Group the Gaussian terms and analyse each block.

    A trial variance costs a factorisation. Where a border makes that dear, the variances walk in
    smaller blocks, and the joint block is factorised once a sweep to draw the coefficients.
    """

    def plan(chosen: Sequence[int]) -> Block:
        dense = {k: _in_border(designs[k], alone=len(chosen) == 1) for k in chosen}
        border = np.concatenate([np.full(designs[k].size, dense[k]) for k in chosen])
        layout = Layout.analyse(_pattern(chosen, designs, precisions, dense), border, cholesky)
        block = _for_chains(chosen, terms, designs, precisions, unit, layout)
        border_pairs, head_pairs = _pairs(block.members, designs, layout)
        return replace(block, border_pairs=border_pairs, head_pairs=head_pairs)

    blocks = []
    for chosen in group_terms(terms, designs, precisions, subsets):
        large = [k for k in chosen if not is_compact(designs[k])]
        if 0 < len(large) < len(chosen):
            parts = [large, *([k] for k in chosen if k not in large)]
            walking = [part for part in parts if any(terms[k].variances for k in part)]
            blocks.append(replace(plan(chosen), walks=False))
            blocks += [replace(plan(part), draws=False) for part in walking]
        else:
            blocks.append(plan(chosen))
    return tuple(blocks)


def plan_whole(
    chosen: Sequence[int],
    terms: Sequence[Term],
    designs: Sequence[Design],
    precisions: Sequence[Any],
    unit: float,
) -> Block:
    """Lay out a few coefficients in their own order, with a full precision."""
    size = sum(designs[k].size for k in chosen)
    layout = Layout.analyse(np.ones((size, size)), np.zeros(size, dtype=bool), "builtin")
    return _for_chains(chosen, terms, designs, precisions, unit, layout)


def _for_chains(
    chosen: Sequence[int],
    terms: Sequence[Term],
    designs: Sequence[Design],
    precisions: Sequence[Any],
    unit: float,
    layout: Layout,
) -> Block:
    sizes, least = [design.size for design in designs], np.zeros(len(designs))
    least[list(chosen)] = [np.mean(designs[k].values ** 2) / unit**2 for k in chosen]
    block, members = lay_out(chosen, terms, sizes, precisions, least, layout), []
    for member in block.members:
        columns = member.ranks[designs[member.term].columns].astype(np.uint32)
        left, right = np.tril_indices(columns.shape[1])
        positions = np.ascontiguousarray(layout.locate(columns[:, left], columns[:, right]))
        members.append(replace(member, columns=columns, positions=positions))
    return replace(block, members=tuple(members))


def _in_border(design: Design, *, alone: bool) -> bool:
    return design.is_dense and design.size >= _LAPACK_FROM if alone else is_compact(design)


def _pattern(
    chosen: Sequence[int],
    designs: Sequence[Design],
    precisions: Sequence[Any],
    dense: dict[int, bool],
) -> Any:
    """Mark the entries among the sparse terms that can ever be non-zero."""
    together = sum(not dense[k] for k in chosen) > 1
    incidences, priors = {}, []
    for k in chosen:
        design = designs[k]
        priors.append(symmetric_pattern(precisions[k]))
        if not dense[k]:
            columns = design.columns[design.runs()[design.index]] if together else design.columns
            pointers = np.arange(len(columns) + 1) * design.width
            parts = (np.ones(columns.size), columns.flatten(), pointers)
            incidences[k] = sparse.csr_array(parts, shape=(len(columns), design.size))
    rows = max((incidence.shape[0] for incidence in incidences.values()), default=1)
    joint = sparse.hstack(
        [incidences.get(k, sparse.csr_array((rows, designs[k].size))) for k in chosen]
    )
    return joint.T @ joint + sparse.block_diag(priors)


def _pairs(
    members: Sequence[Member], designs: Sequence[Design], layout: Layout
) -> tuple[tuple[tuple[Operand, Operand], ...], Any]:
    head_size = len(layout.rank) - layout.border
    border_pairs, head_pairs = [], None

    def operand(member: Member, offset: int) -> Operand:
        design = designs[member.term]
        return design.values, member.columns - np.uint32(offset), design.runs(), design.index

    for left, right in combinations(sorted(members, key=lambda member: member.ranks[0]), 2):
        if right.ranks[0] >= head_size:
            border_pairs.append((operand(left, 0), operand(right, head_size)))
        else:
            scatter = _scatter(operand(left, 0), operand(right, 0), layout)
            head_pairs = scatter if head_pairs is None else head_pairs + scatter
    return tuple(border_pairs), head_pairs


def _scatter(left: Operand, right: Operand, layout: Layout) -> Any:
    """Build the matrix that maps the rows' weights to the cross-products of two sparse terms."""
    (a, a_columns), (b, b_columns) = (
        (values.T[index], columns[runs[index]]) for values, columns, runs, index in (left, right)
    )
    positions = layout.locate(a_columns[:, :, None], b_columns[:, None, :])
    rows = np.repeat(np.arange(len(a)), positions[0].size)
    entries = ((a[:, :, None] * b[:, None, :]).ravel(), (positions.ravel(), rows))
    return sparse.csr_array(entries, shape=(len(layout.head.rows), len(a)))
