"""All that a worker needs to run any chain of a fit: arrays and terms, no table or formula."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from staqr.model.model import Model
from staqr.model.response import Response
from staqr.numerics.design import Design
from staqr.posterior.block import checked_precision
from staqr.posterior.level import Level
from staqr.runtime.workers import one_blas_thread
from staqr.sampler.block import GibbsBlock, plan_blocks
from staqr.sampler.candidates import SmoothBlock, plan_smooth
from staqr.sampler.constants import DEFAULTS, Constants
from staqr.sampler.grouping import PlanInputs, telling_rows
from staqr.sampler.guide import Guide, plan_guide
from staqr.terms.contract import Term


@dataclass(frozen=True, eq=False)
class Problem:
    """A model prepared for sampling: less the offset, and with the case weights in the rates.

    If it is ``raw``, the coefficients are also kept as they were drawn, to be calibrated later.
    """

    terms: tuple[Term, ...]
    designs: tuple[Design, ...]
    response: Response
    levels: tuple[Level, ...]
    blocks: tuple[GibbsBlock, ...]
    candidates: tuple[tuple[SmoothBlock, ...], ...]
    guides: tuple[Guide | None, ...]
    raw: bool
    constants: Constants

    @property
    def sizes(self) -> tuple[int, ...]:
        """The number of each term's coefficients."""
        return tuple(design.size for design in self.designs)

    @classmethod
    def of(
        cls,
        model: Model,
        levels: Sequence[Level],
        moves: str = "auto",
        cholesky: str = "auto",
        constants: Constants = DEFAULTS,
    ) -> "Problem":
        """Check the terms against the contract, group them and analyse each block."""
        terms, designs, (response, rows) = model.terms, model.designs, model.response.for_sampling()
        raw = levels[0].sandwich is not None
        if rows is not None:
            designs = tuple(design.taken(rows) for design in designs)
            levels = [
                replace(v, rates=v.rates[rows], working_tau=v.asymmetries[rows]) for v in levels
            ]
        subsets = telling_rows(levels, constants.faint_rate)
        levels = [replace(level, rates=response.weighted(level.rates)) for level in levels]
        precisions = [checked_precision(t, d.size) for t, d in zip(terms, designs, strict=True)]
        inputs = PlanInputs(terms, designs, response, precisions, constants)
        candidates: tuple[tuple[SmoothBlock, ...], ...] = ((),) * len(levels)
        guides: tuple[Guide | None, ...] = (None,) * len(levels)
        with one_blas_thread:
            blocks = plan_blocks(inputs, subsets, cholesky)
            if moves != "gibbs":
                candidates = plan_smooth(inputs, blocks, levels)
                guides = tuple(plan_guide(inputs, level) for level in levels)
        bare = tuple(replace(level, surrogate=None, sandwich=None) for level in levels)
        return cls(terms, designs, response, bare, blocks, candidates, guides, raw, constants)
