"""All that a worker needs to run any chain of a fit: arrays and terms, no table or formula."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from staqr.model.model import Model
from staqr.model.response import Response
from staqr.numerics.design import Design
from staqr.posterior.block import Block, checked_precision
from staqr.posterior.level import Level
from staqr.runtime.workers import one_blas_thread
from staqr.sampler.block import plan_blocks
from staqr.sampler.candidates import SmoothBlock, plan_smooth
from staqr.sampler.grouping import telling_rows
from staqr.sampler.guide import Guide, plan_guide
from staqr.terms.contract import Term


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
