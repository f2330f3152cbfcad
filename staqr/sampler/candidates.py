"""Which blocks may move by Hamiltonian dynamics, and what that needs at each quantile.

Given the latent weights, coefficients are known far more precisely than the data warrant, so Gibbs
draws creep, above all in the tails. With many rows for each coefficient the check loss is smooth
enough to follow directly.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from staqr.model.constants import SMALL_TERM
from staqr.numerics.jit import Array
from staqr.numerics.rows import Reference, Rows, linearise
from staqr.numerics.variates import Random
from staqr.posterior.block import Block
from staqr.posterior.likelihood import WorkingLikelihood
from staqr.sampler.approximation import Approximation, DensePrior, Stack, approximate, from_sites
from staqr.sampler.block import plan_dense
from staqr.sampler.grouping import PlanInputs
from staqr.sampler.guide import Guide
from staqr.terms.contract import overrides


@dataclass(frozen=True, eq=False)
class SmoothTerm:
    """One term among others. Its curvature is ``gram`` times the residuals' density at zero."""

    block: Block
    rows: Rows
    gram: Array


@dataclass(frozen=True, eq=False)
class SmoothModel:
    """All terms as one block, with the lower triangle of the likelihood's curvature as ``gram``.

    The loss is computed from a fixed ``reference``, the residuals at the centre of the
    ``approximation``. ``parts`` has the block and gram of each term with variances.
    """

    block: Block
    rows: Rows
    gram: Array
    approximation: Approximation
    reference: Reference
    parts: tuple[tuple[Block, Array], ...]


SmoothBlock = SmoothTerm | SmoothModel


def plan_smooth(
    inputs: PlanInputs,
    blocks: Sequence[Block],
    likelihoods: Sequence[WorkingLikelihood],
    guides: Sequence[Guide | None],
) -> tuple[tuple[SmoothBlock, ...], ...]:
    """Return the candidates for Hamiltonian moves at each quantile."""
    terms, designs, observed, _, _, constants = inputs
    if observed.any_bound:  # imputing the response is then what limits the mixing
        return ((),) * len(likelihoods)
    n_rows, sizes = len(observed.values), [design.size for design in designs]
    plain = [term.gaussian and not overrides(term, "redraw") for term in terms]
    guided = [guide is not None for guide in guides]
    # The sites give a good mass matrix even with few rows.
    most = 2 * SMALL_TERM if guided[0] else min(SMALL_TERM, n_rows / constants.rows_per_coefficient)
    # One large term has a sparse factor, beside which a dense one is slow.
    if all(plain) and sum(sizes) <= most and max(sizes) <= SMALL_TERM:
        block = plan_dense(inputs, range(len(terms)))
        pairs = zip(likelihoods, guides, strict=True)
        return tuple(_plan_model(inputs, block, *pair) for pair in pairs)

    candidates: list[list[SmoothBlock]] = [[] for _ in likelihoods]
    most = min(SMALL_TERM, n_rows / constants.rows_per_term_coefficient)
    for k, (term, design) in enumerate(zip(terms, designs, strict=True)):
        alone = all(len(block.members) == 1 for block in blocks if k in block.terms)
        if plain[k] and alone and design.is_dense and 1 < sizes[k] <= most and not term.variances:
            block, stack = plan_dense(inputs, [k]), Stack([design], constants.chunk_rows)
            rows = Rows.of([design], [block.members[0].ranks], np.arange(n_rows))
            for quantile, likelihood in enumerate(likelihoods):
                if not guided[quantile]:  # Gibbs mixes about as well under the calibrated scale
                    gram = stack.cross_products(likelihood.rates**2, likelihood.rates)[0]
                    candidates[quantile].append(SmoothTerm(block, rows, _stored(block, gram)))
    return tuple(map(tuple, candidates))


def _plan_model(
    inputs: PlanInputs, block: Block, likelihood: WorkingLikelihood, guide: Guide | None
) -> tuple[SmoothModel, ...]:
    """Prepare the whole model for Hamiltonian moves, or return nothing if they would fail."""
    terms, designs, _, _, precisions, constants = inputs
    stack = Stack(designs, constants.chunk_rows)
    states = [term.start(Random.seeded(0)) for term in terms]
    if guide is not None:
        if not guide.smooth:
            return ()
        states = list(guide.states)
        precisions = [
            sparse.csr_array((term.precision(state), old.indices, old.indptr), old.shape)
            for term, old, state in zip(terms, precisions, states, strict=True)
        ]
    means = [term.mean(state) for term, state in zip(terms, states, strict=True)]
    mean = [np.zeros(d.size) if m is None else m for m, d in zip(means, designs, strict=True)]
    precision = sparse.block_diag(precisions).toarray()
    prior = DensePrior(precision, np.concatenate(mean), block.constraints)
    try:
        if guide is None:
            normal = approximate(stack, likelihood, prior, constants)
        else:
            normal = from_sites(stack, guide, likelihood.scale, prior)
    except np.linalg.LinAlgError:  # no curvature to follow, which leaves Gibbs as the choice
        return ()
    # A change of length d in the posterior's metric moves a row's fit by at most d times its
    # posterior spread, so only rows with |residual| / spread < d can change sign. They come first.
    residual = likelihood.observed.values - stack.product(normal.centre)
    spreads = stack.spreads(normal.root)
    ratios = np.divide(abs(residual), spreads, out=np.full(len(spreads), np.inf), where=spreads > 0)
    order = np.argsort(ratios)
    rows = Rows.of(designs, [member.ranks for member in block.members], order)
    metric = np.zeros((stack.size, stack.size))
    metric[: len(normal.root)] = normal.root @ (normal.curvature + precision) * (1 + 1e-6)
    slope = np.empty(stack.size + 1)
    reference = Reference(residual[order], likelihood.rates[order], ratios[order], metric, slope)
    scratch = np.empty(len(order)), np.empty(len(rows.values))
    linearise(rows, reference, likelihood.taus[order], *scratch)
    alone = [plan_dense(inputs, [k]) for k, term in enumerate(terms) if term.variances]
    parts = tuple((b, _stored(b, normal.curvature[np.ix_(*[b.coefficients] * 2)])) for b in alone)
    return (SmoothModel(block, rows, _stored(block, normal.curvature), normal, reference, parts),)


def _stored(block: Block, curvature: Array) -> Array:
    """Lay out a dense curvature for the factor, made definite in the constrained directions."""
    for constraint in block.constraints:
        direction = constraint / np.linalg.norm(constraint)
        stiffness = np.abs(direction) @ np.abs(curvature) @ np.abs(direction)
        curvature = curvature + stiffness * np.outer(direction, direction)
    rows, columns = np.tril_indices(len(curvature))
    gram = np.zeros(block.layout.entries)
    gram[block.layout.locate(rows, columns)] = curvature[rows, columns]
    return gram
