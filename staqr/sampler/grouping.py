"""Which terms are drawn together.

Drawing terms one at a time is cheap, and mixes well unless one term can imitate another: a random
intercept imitates the intercept, and a field imitates a covariate that is constant within regions.
Such terms share a block. A term may be in several blocks.
"""

from collections.abc import Sequence
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import null_space

from staqr.model.responses.observations import Observations
from staqr.numerics.design import Design
from staqr.numerics.jit import Array
from staqr.posterior.likelihood import WorkingLikelihood
from staqr.sampler.constants import Constants
from staqr.terms.contract import Term


class PlanInputs(NamedTuple):
    """What the planning of moves reads. ``precisions`` are the terms' priors at some state."""

    terms: Sequence[Term]
    designs: Sequence[Design]
    observed: Observations
    unit: float
    precisions: Sequence[Any]
    constants: Constants

    def is_compact(self, term: int) -> bool:
        """Tell whether a term belongs in the dense border of a joint block."""
        return self.designs[term].size <= self.constants.most_compact or self.designs[term].is_dense


def telling_rows(likelihoods: Sequence[WorkingLikelihood], faint_rate: float) -> list[Array]:
    """Return the distinct sets of rows that carry information at some quantile."""
    masks = (likelihood.rates > faint_rate * likelihood.rates.max() for likelihood in likelihoods)
    return [np.flatnonzero(mask) for mask in {mask.tobytes(): mask for mask in masks}.values()]


def group_terms(inputs: PlanInputs, subsets: Sequence[Array]) -> list[tuple[int, ...]]:
    """Return the positions of terms, in blocks that are confounded on any subset of the rows."""
    terms, designs, _, _, precisions, constants = inputs
    enough = max(constants.probe_rows, 5 * max(design.size for design in designs))
    gaussian = [k for k, term in enumerate(terms) if term.gaussian]
    compact = [k for k in gaussian if inputs.is_compact(k)]
    large = [k for k in gaussian if k not in compact]
    links: set[tuple[int, int]] = set()
    for rows in subsets if len(gaussian) > 1 else ():
        if len(rows) > enough:
            rows = np.sort(np.random.default_rng(0).choice(rows, enough, replace=False))
        matrices = {k: designs[k].distinct()[designs[k].index[rows]] for k in gaussian}
        held = {k: terms[k].constraints() for k in gaussian}
        probes = {k: _probes(matrices[k], precisions[k], held[k], constants) for k in compact}
        for other in gaussian:
            explained = _Explainer(matrices[other], held[other], constants.confounded)
            links |= {(k, other) for k in compact if k != other and explained(probes[k])}
    links |= {pair for pair in combinations(large, 2) if _nested(*(designs[k] for k in pair))}

    clusters = _components(compact, links)
    blocks = []
    for head in _components(large, links):
        border = [c for c in clusters if any((k, other) in links for k in c for other in head)]
        blocks.append(head.union(*border))
    blocks += [cluster for cluster in clusters if not any(cluster <= block for block in blocks)]
    return sorted(tuple(sorted(block)) for block in blocks)


def _probes(matrix: Any, precision: Any, constraints: Array | None, constants: Constants) -> Array:
    """Evaluate the directions that a term's prior restricts least, as orthonormal columns."""
    free = np.eye(matrix.shape[1]) if constraints is None else null_space(constraints)
    if sparse.issparse(matrix):
        free = free @ np.linalg.eigh(free.T @ (precision @ free))[1][:, : constants.smoothest]
    columns = matrix @ free[:, : constants.most_compact]
    lengths = np.linalg.norm(columns, axis=0)
    columns = columns[:, lengths > 0] / lengths[lengths > 0]
    values, vectors = np.linalg.eigh(columns.T @ columns)
    return np.asarray(columns @ (vectors[:, values > 1e-9] / np.sqrt(values[values > 1e-9])))


class _Explainer:
    """Tells whether the largest adjusted R-squared of any mix of probes on a design is high."""

    def __init__(self, matrix: Any, constraints: Array | None, confounded: float) -> None:
        from scipy.sparse.linalg import splu

        gram = sparse.csc_array(matrix.T @ matrix)
        diagonal = gram.diagonal()
        ridge = sparse.diags_array(np.where(diagonal > 0, 1e-8 * diagonal, 1.0))
        definite = sparse.csc_matrix(gram + ridge)
        self._solve = splu(definite, "MMD_AT_PLUS_A", diag_pivot_thresh=0).solve
        self._matrix, self._constraints, self._confounded = matrix, constraints, confounded
        self._spare_rows = matrix.shape[0] - np.count_nonzero(diagonal)

    def __call__(self, probes: Array) -> bool:
        if not probes.size:
            return False
        overlap = self._matrix.T @ probes
        fitted = self._solve(overlap)
        if (barred := self._constraints) is not None:
            towards = self._solve(barred.T)
            fitted = fitted - towards @ np.linalg.lstsq(barred @ towards, barred @ fitted)[0]
        unexplained = 1 - np.linalg.eigvalsh(overlap.T @ fitted)[-1]
        by_chance = (1 - self._confounded) * self._spare_rows / len(probes)
        return bool(unexplained < max(by_chance, 1e-6))


def _nested(first: Design, second: Design) -> bool:
    """Tell whether one design's groups of rows lie within the other's, so little fill arises."""
    left, right = first.runs()[first.index].astype(np.int64), second.runs()[second.index]
    pairs = len(np.unique(left * len(second.columns) + right))
    return pairs == max(len(first.columns), len(second.columns))


def _components(members: Sequence[int], links: set[tuple[int, int]]) -> list[set[int]]:
    groups = [{k} for k in members]
    for pair in sorted(links):
        touched = [group for group in groups if group.intersection(pair)]
        if len(touched) == 2:
            touched[0].update(touched[1])
            groups.remove(touched[1])
    return groups
