"""All that a worker needs to run any chain of a fit: arrays and terms, no table or formula."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from staqr.model.model import Model
from staqr.numerics.design import Design
from staqr.posterior.block import checked_precision
from staqr.posterior.likelihood import WorkingLikelihood
from staqr.posterior.quantile import QuantileFit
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
    likelihoods: tuple[WorkingLikelihood, ...]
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
        fits: Sequence[QuantileFit],
        moves: str = "auto",
        cholesky: str = "auto",
        constants: Constants = DEFAULTS,
    ) -> "Problem":
        """Check the terms against the contract, group them and analyse each block."""
        likelihoods = [fit.likelihood for fit in fits if fit.likelihood is not None]
        terms, designs, response = model.terms, model.rows.designs, model.response
        observed, rows = likelihoods[0].observed.for_sampling()
        if rows is not None:
            designs = tuple(design.taken(rows) for design in designs)
            likelihoods = [replace(v, rates=v.rates[rows], taus=v.taus[rows]) for v in likelihoods]
        subsets = telling_rows(likelihoods, constants.faint_rate)
        weighted = tuple(
            replace(v, observed=v.observed.for_sampling()[0], rates=observed.weighted(v.rates))
            for v in likelihoods
        )
        precisions = [checked_precision(t, d.size) for t, d in zip(terms, designs, strict=True)]
        inputs = PlanInputs(terms, designs, observed, response.unit, precisions, constants)
        candidates: tuple[tuple[SmoothBlock, ...], ...] = ((),) * len(fits)
        guides: tuple[Guide | None, ...] = (None,) * len(fits)
        with one_blas_thread:
            blocks = plan_blocks(inputs, subsets, cholesky)
            if moves != "gibbs":
                guides = tuple(plan_guide(inputs, fit) for fit in fits)
                candidates = plan_smooth(inputs, blocks, weighted, guides)
        raw = fits[0].sandwich is not None
        return cls(terms, designs, weighted, blocks, candidates, guides, raw, constants)
