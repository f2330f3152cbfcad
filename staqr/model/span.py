"""Which effects a model's terms can give between them, from one set of cross-products."""

from collections.abc import Sequence
from functools import cached_property
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from staqr.model import constants
from staqr.model.model import checked
from staqr.numerics.jit import Array
from staqr.numerics.variates import Random
from staqr.partitions.sharded import summed
from staqr.terms.contract import Term, overrides


def effect_columns(terms: Sequence[Term], frame: pd.DataFrame) -> dict[str, Array]:
    """Return the column of each effect that some groups deviate in."""
    return {
        name: column
        for term in terms
        if (groups := term.offers().groups)
        for name, column in zip(groups.effects, groups.effect_matrix(frame).T, strict=True)
    }


class Span:
    """The effects of all columns and of all directions under a flat prior, found when needed.

    Columns under a learned prior count only if they may be ``shrunk``. An *effect* is given by its
    coefficients on a constant, the groups' effect columns, and a block for each term.
    """

    def __init__(self, terms: Sequence[Term], frame: pd.DataFrame, shrunk: bool = True) -> None:
        self._terms, self._frame, self._shrunk = terms, frame, shrunk
        self._taken: list[Any] = []
        groups = filter(None, (term.offers().groups for term in terms))
        self.names = list(dict.fromkeys(name for term in groups for name in term.effects))
        """The groups' effect columns."""

    @property
    def has_constant(self) -> bool:
        """Whether a constant is among them."""
        return not self.lacks(self._placed(0, np.eye(1 + len(self.names))[0]))

    def column(self, name: str) -> Array:
        """Return one of the groups' effect columns as an effect."""
        return self._placed(0, np.eye(1 + len(self.names))[1 + self.names.index(name)])

    def of_term(self, position: int, coefficients: Array) -> Array:
        """Return the effect of some coefficients of a term that defines ``completed``."""
        return self._placed(1 + position, coefficients)

    def mean_square(self, effect: Array) -> float:
        """Average an effect's square over the rows."""
        return float(effect @ (self._gram @ effect) / self._gram[0, 0])

    def take(self, effect: Array) -> bool:
        """Add an effect if it is new, and tell whether it was."""
        if new := self.lacks(effect):
            self._taken.append(sparse.csr_array(effect[None]))
        return new

    def has_as_one_column(self, effect: Array) -> bool:
        """Tell whether a single shrunk column gives what these lack of an effect."""
        rests = self._rest(np.column_stack([effect, *self._columns(learned=True)]))
        pushed = self._gram @ rests
        squares = (rests * pushed).sum(axis=0)
        return bool(((rests[:, 0] @ pushed) ** 2 > (1 - 1e-8) * squares * squares[0])[1:].any())

    def lacks(self, effect: Array) -> bool:
        """Tell whether an effect is new."""
        gram, rest = self._gram, self._rest(effect)
        left = rest @ (pushed := gram @ rest)
        if self._taken:
            taken = sparse.vstack(self._taken, format="csr")
            shared, overlap = taken @ gram @ self._basis, taken @ pushed
            among = (taken @ gram @ taken.T).toarray() - shared @ shared.T
            left -= overlap @ np.linalg.solve(among, overlap)
        square = effect @ (totals := gram @ effect)
        return bool(left > 1e-8 * (square - totals[0] ** 2 / gram[0, 0]) + 1e-13 * square)

    def _rest(self, effects: Array) -> Array:
        return np.asarray(effects - self._basis @ (self._basis.T @ (self._gram @ effects)))

    def _placed(self, block: int, coefficients: Array) -> Array:
        ends = self._products[1]
        effects = np.zeros((ends[-1], *coefficients.shape[1:]))
        effects[ends[block] : ends[block + 1]] = coefficients
        return effects

    def _all_of(self, position: int) -> Array:
        return self._placed(1 + position, np.eye(np.diff(self._products[1])[1 + position]))

    def _columns(self, *, learned: bool) -> list[Array]:
        return [
            self._all_of(k)
            for k, term in enumerate(self._terms)
            if term.tabulated and bool(term.start(Random.seeded(0))) == learned
        ]

    @property
    def _gram(self) -> Any:
        return self._products[0]

    @cached_property
    def _products(self) -> tuple[Any, Array]:
        """The cross-products of all blocks, and where each block begins."""
        sums, blocks = _cross_products(self._frame, self._terms), range(1 + len(self._terms))
        rows = [[sums[a, b] if a <= b else sums[b, a].T for b in blocks] for a in blocks]
        ends = np.cumsum([0, *(sums[k, k].shape[0] for k in blocks)])
        return sparse.block_array(rows, format="csr"), ends

    @cached_property
    def _basis(self) -> Array:
        """Effects that are orthonormal over the rows."""
        wide = self._columns(learned=False) + (self._columns(learned=True) if self._shrunk else [])
        # A block with as many columns as there are rows would span anything.
        tabulated = [block for block in wide if block.shape[1] < self._gram[0, 0] - 1]
        flat = [
            self._placed(1 + k, _flat(term)) if _is_whole(term) else self._all_of(k)
            for k, term in enumerate(self._terms)
            if term.flat_directions()
        ]
        columns = np.column_stack([np.empty((self._gram.shape[0], 0)), *flat, *tabulated])
        gram = columns.T @ (self._gram @ columns)
        lengths = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), np.inf))
        values, vectors = np.linalg.eigh(gram / lengths / lengths[:, None])
        kept = values > constants.SPAN_ROUNDING * values.max(initial=0)
        return np.asarray(columns / lengths @ (vectors[:, kept] / np.sqrt(values[kept])))


def _is_whole(term: Term) -> bool:
    """Tell whether a term's block is its design, and not just its flat directions' effects."""
    return term.tabulated or overrides(term, "completed")


def _flat(term: Term) -> Array:
    return np.array(list(term.flat_directions().values())).T


@summed
def _cross_products(frame: pd.DataFrame, terms: Sequence[Term]) -> dict[tuple[int, int], Any]:
    blocks = [np.column_stack([np.ones(len(frame)), *effect_columns(terms, frame).values()])]
    for term in terms:
        if not (_is_whole(term) or term.flat_directions()):
            blocks.append(np.empty((len(frame), 0)))
            continue
        # Centred columns span as much beside the intercept, and round far less.
        design = term.working_design(frame) if term.tabulated else term.design(frame)
        matrix, index = checked(term, design, len(frame)).unsorted()
        blocks.append((matrix if _is_whole(term) else matrix @ _flat(term))[index])
    pairs = combinations_with_replacement(range(len(blocks)), 2)
    return {(a, b): sparse.csr_array(blocks[a].T @ blocks[b]) for a, b in pairs}
