"""All that a worker needs to run a quantile's chains: arrays and terms, no table or formula."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from staqr.model.model import Model
from staqr.numerics.design import Design
from staqr.posterior.block import checked_precision
from staqr.posterior.likelihood import NormalLikelihood, WorkingLikelihood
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

    If it is ``raw``, the coefficients are also kept as they were drawn, to be calibrated later. It
    is not ``whole`` if some of the model's terms are integrated out.
    """

    terms: tuple[Term, ...]
    designs: tuple[Design, ...]
    likelihood: WorkingLikelihood
    blocks: tuple[GibbsBlock, ...]
    constants: Constants
    raw: bool
    candidates: tuple[SmoothBlock, ...] = ()
    guide: Guide | None = None
    whole: bool = True

    @property
    def sizes(self) -> tuple[int, ...]:
        """The number of each term's coefficients."""
        return tuple(design.size for design in self.designs)


def exact_problems(
    model: Model,
    fits: Sequence[QuantileFit],
    moves: str = "auto",
    cholesky: str = "auto",
    constants: Constants = DEFAULTS,
) -> tuple[Problem, ...]:
    """Prepare each quantile's working likelihood. They share the designs and the blocks."""
    likelihoods = [fit.likelihood for fit in fits if fit.likelihood is not None]
    terms, designs = model.terms, model.rows.designs
    observed, rows = likelihoods[0].observed.for_sampling()
    if rows is not None:
        designs = tuple(design.taken(rows) for design in designs)
        likelihoods = [replace(v, rates=v.rates[rows], taus=v.taus[rows]) for v in likelihoods]
    subsets = telling_rows(likelihoods, constants.faint_rate)
    weighted = tuple(
        replace(v, observed=v.observed.for_sampling()[0], rates=observed.weighted(v.rates))
        for v in likelihoods
    )
    inputs = _inputs(terms, designs, weighted[0], constants)
    candidates: tuple[tuple[SmoothBlock, ...], ...] = ((),) * len(fits)
    guides: tuple[Guide | None, ...] = (None,) * len(fits)
    with one_blas_thread:
        blocks = plan_blocks(inputs, subsets, cholesky)
        if moves != "gibbs":
            guides = tuple(plan_guide(inputs, fit) for fit in fits)
            candidates = plan_smooth(inputs, blocks, weighted, guides)
    raw = fits[0].approximation is not None
    return tuple(
        Problem(terms, designs, likelihood, blocks, constants, raw, smooth, guide)
        for likelihood, smooth, guide in zip(weighted, candidates, guides, strict=True)
    )


def normal_problem(
    terms: Sequence[Term],
    designs: Sequence[Design],
    likelihood: NormalLikelihood,
    cholesky: str = "auto",
    constants: Constants = DEFAULTS,
) -> Problem:
    """Prepare some terms under a normal likelihood, where Gibbs draws need no other move."""
    inputs = _inputs(terms, designs, likelihood, constants)
    with one_blas_thread:
        blocks = plan_blocks(inputs, telling_rows([likelihood], 0.0), cholesky)
    return Problem(tuple(terms), tuple(designs), likelihood, blocks, constants, True, whole=False)


def _inputs(
    terms: Sequence[Term],
    designs: Sequence[Design],
    likelihood: WorkingLikelihood,
    constants: Constants,
) -> PlanInputs:
    precisions = [checked_precision(t, d.size) for t, d in zip(terms, designs, strict=True)]
    observed, unit = likelihood.observed, likelihood.response.unit
    return PlanInputs(terms, designs, observed, unit, precisions, constants)
