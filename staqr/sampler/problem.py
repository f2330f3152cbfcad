"""All that a worker needs to run any chain of a fit: arrays and terms, no table or formula."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from staqr.errors import StaqrError
from staqr.model.model import Model
from staqr.model.response import Response
from staqr.numerics.design import Design
from staqr.numerics.variates import Random
from staqr.sampler.block import Block, plan_blocks
from staqr.sampler.candidates import SmoothBlock, plan_smooth
from staqr.sampler.grouping import telling_rows
from staqr.sampler.guide import Guide, plan_guide
from staqr.sampler.level import Level
from staqr.sampler.workers import one_blas_thread
from staqr.terms.contract import Term, overrides


@dataclass(frozen=True, eq=False)
class Problem:
    """A model prepared for sampling: the offset is subtracted, and the weights are in the rates.

    If it is ``raw``, the coefficients are also kept as they were drawn, to be calibrated later.
    """

    terms: tuple[Term, ...]
    designs: tuple[Design, ...]
    response: Response
    levels: tuple[Level, ...]
    blocks: tuple[Block, ...]
    candidates: tuple[tuple[SmoothBlock, ...], ...]
    guides: tuple[Guide | None, ...]
    raw: bool

    @property
    def sizes(self) -> tuple[int, ...]:
        """The number of each term's coefficients."""
        return tuple(design.size for design in self.designs)

    @classmethod
    def of(
        cls, model: Model, levels: Sequence[Level], moves: str = "auto", cholesky: str = "auto"
    ) -> "Problem":
        """Check the terms against the contract, group them and analyse each block."""
        terms, designs, (response, rows) = model.terms, model.designs, model.response.for_sampling()
        raw = levels[0].sandwich is not None
        if rows is not None:
            designs = tuple(design.taken(rows) for design in designs)
            levels = [
                replace(v, rates=v.rates[rows], working_tau=v.asymmetries[rows]) for v in levels
            ]
        subsets = telling_rows(levels)
        levels = [replace(level, rates=response.weighted(level.rates)) for level in levels]
        precisions = [checked_precision(t, d.size) for t, d in zip(terms, designs, strict=True)]
        candidates: tuple[tuple[SmoothBlock, ...], ...] = ((),) * len(levels)
        guides: tuple[Guide | None, ...] = (None,) * len(levels)
        with one_blas_thread:
            blocks = plan_blocks(terms, designs, precisions, subsets, response.unit, cholesky)
            if moves != "gibbs":
                candidates = plan_smooth(terms, designs, precisions, blocks, response, levels)
                guides = tuple(plan_guide(terms, response, v) for v in levels)
        bare = tuple(replace(level, surrogate=None, sandwich=None) for level in levels)
        return cls(terms, designs, response, bare, blocks, candidates, guides, raw)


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
