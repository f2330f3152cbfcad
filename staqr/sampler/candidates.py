"""Which blocks may move by Hamiltonian dynamics, and what that needs at each level.

Given the latent weights, coefficients are known far more precisely than the data warrant, so Gibbs
draws creep, above all in the tails. With many rows for each coefficient the check loss is smooth
enough to follow directly.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from staqr.model.footprint import SMALL
from staqr.model.response import Response
from staqr.numerics.design import Design
from staqr.numerics.jit import Array
from staqr.numerics.rows import Reference, Rows, linearise
from staqr.numerics.variates import Random
from staqr.posterior.block import Block
from staqr.posterior.level import Level
from staqr.sampler.approximation import Approximation, Stack, approximate, from_sites
from staqr.sampler.block import plan_whole
from staqr.sampler.guide import guides, priors_at
from staqr.terms.contract import Term, overrides

_ROWS_EACH = 10  # for each coefficient of a model that moves as a whole
_ROWS_EACH_BESIDE_OTHERS = 1000  # where every step visits all rows, on top of the latent weights


@dataclass(frozen=True, eq=False)
class SmoothBlock:
    """A block at one level, with the lower triangle of its likelihood's curvature as ``gram``.

    If it is the whole model, its residuals stay put: it has a fixed ``reference`` at the centre of
    its ``approximation``, and ``parts`` has the block and gram of each term with variances. If not,
    ``gram`` still lacks the density of the residuals as a factor.
    """

    block: Block
    rows: Rows
    gram: Array
    approximation: Approximation | None = None
    reference: Reference | None = None
    parts: tuple[tuple[Block, Array], ...] = ()


def plan_smooth(
    terms: Sequence[Term],
    designs: Sequence[Design],
    precisions: Sequence[Any],
    blocks: Sequence[Block],
    response: Response,
    levels: Sequence[Level],
) -> tuple[tuple[SmoothBlock, ...], ...]:
    """Return the candidates for Hamiltonian moves at each level."""
    rows, size = len(response.values), sum(design.size for design in designs)
    model = terms, designs, precisions, response.unit
    if response.sides.any():  # imputing the response is then what limits the mixing
        return ((),) * len(levels)
    plain = [term.gaussian and not overrides(term, "redraw") for term in terms]
    guided = guides(levels[0], response) is not None  # then the mass matrix is good with few rows
    most = 2 * SMALL if guided else min(SMALL, rows / _ROWS_EACH)
    # One large term has a sparse factor of its own, beside which a dense one is slow.
    if all(plain) and size <= most and max(design.size for design in designs) <= SMALL:
        block = plan_whole(range(len(terms)), *model)
        return tuple(_whole(block, terms, designs, precisions, response, v) for v in levels)

    found: list[list[SmoothBlock]] = [[] for _ in levels]
    for k, (term, design) in enumerate(zip(terms, designs, strict=True)):
        alone = all(len(b.members) == 1 for b in blocks if any(m.term == k for m in b.members))
        small = design.is_dense and 1 < design.size <= min(SMALL, rows / _ROWS_EACH_BESIDE_OTHERS)
        if plain[k] and alone and small and not term.variances:
            block = plan_whole([k], *model)
            table = Rows.of([design], [block.members[0].ranks], np.arange(rows))
            for level, own in zip(levels, found, strict=True):
                if guides(level, response):
                    continue  # Gibbs mixes about as well under the calibrated scale
                gram = Stack([design]).cross_products(level.rates**2, level.rates)[0]
                own.append(SmoothBlock(block, table, _stored(block, gram)))
    return tuple(map(tuple, found))


def _whole(
    block: Block,
    terms: Sequence[Term],
    designs: Sequence[Design],
    precisions: Sequence[Any],
    response: Response,
    level: Level,
) -> tuple[SmoothBlock, ...]:
    stack, target = Stack(designs), response.values
    states = [term.start(Random.seeded(0)) for term in terms]
    if (surrogate := guides(level, response)) is not None:
        if not surrogate.converged:  # as at an atom, where trajectories get stuck
            return ()
        states, precisions = list(surrogate.states), priors_at(terms, precisions, surrogate)
    means = [term.mean(state) for term, state in zip(terms, states, strict=True)]
    mean = [np.zeros(d.size) if m is None else m for m, d in zip(means, designs, strict=True)]
    prior = sparse.block_diag(precisions).toarray(), np.concatenate(mean), block.constraints
    try:
        if surrogate is None:
            found = approximate(
                stack, response, (level.asymmetries, level.rates, level.scale), prior
            )
        else:
            found = from_sites(stack, replace(level, surrogate=surrogate), prior)
    except np.linalg.LinAlgError:  # no curvature to follow, which leaves Gibbs as the choice
        return ()
    residual, lengths = target - stack.product(found.centre), stack.lengths(found.root)
    ratios = np.divide(abs(residual), lengths, out=np.full(len(lengths), np.inf), where=lengths > 0)
    order = np.argsort(ratios)
    rows = Rows.of(designs, [member.ranks for member in block.members], order)
    # A change moves a row by at most the row's length times its own length in this metric.
    metric = np.zeros((stack.size, stack.size))
    metric[: len(found.root)] = found.root @ (found.curvature + prior[0]) * (1 + 1e-6)
    slope = np.empty(stack.size + 1)
    reference = Reference(residual[order], level.rates[order], ratios[order], metric, slope)
    linearise(
        rows, reference, level.asymmetries[order], np.empty(len(order)), np.empty(len(rows.values))
    )
    alone = [
        plan_whole([k], terms, designs, precisions, response.unit)
        for k, t in enumerate(terms)
        if t.variances
    ]
    parts = tuple((b, _stored(b, found.curvature[np.ix_(*[b.coefficients] * 2)])) for b in alone)
    return (SmoothBlock(block, rows, _stored(block, found.curvature), found, reference, parts),)


def _stored(block: Block, curvature: Array) -> Array:
    """Lay out a curvature for a whole block, made definite in the directions that are barred."""
    for constraint in block.constraints:
        direction = constraint / np.linalg.norm(constraint)
        stiffness = np.abs(direction) @ np.abs(curvature) @ np.abs(direction)
        curvature = curvature + stiffness * np.outer(direction, direction)
    rows, columns = np.tril_indices(len(curvature))
    gram = np.zeros(block.layout.entries)
    gram[block.layout.locate(rows, columns)] = curvature[rows, columns]
    return gram
