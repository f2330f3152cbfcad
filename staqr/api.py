"""``staqr.fit``: from a formula and a table to a fit."""

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from staqr.cluster.opening import opened
from staqr.errors import StaqrError, require_choice, require_positive, warn
from staqr.inference.cost import review_levels
from staqr.inference.joint import run_plan
from staqr.inference.plan import make_plan, require_reach
from staqr.io.fits.checkpoint import Checkpoint
from staqr.io.maps.reading import read_maps
from staqr.model.build import Specification, build, build_model
from staqr.model.formula.frame import as_table, is_lazy
from staqr.model.model import IN_MEMORY, Model
from staqr.posterior.level import Level
from staqr.posterior.run import PLACED_WARMUP, Schedule
from staqr.results.criteria.recorded import with_left_out
from staqr.results.fit import Fit
from staqr.results.report.page import checked_columns
from staqr.runtime.workers import one_blas_thread
from staqr.sampler.driver import Keeper, Resources, sample
from staqr.terms import Term


def fit(
    formula: str,
    data: pd.DataFrame,
    *,
    tau: float | Sequence[float] = 0.5,
    maps: Mapping[str, Any] | None = None,
    terms: Sequence[Term | type[Term]] = (),
    response: Literal["auto", "continuous", "binary"] = "auto",
    scale: float | Literal["calibrated", "estimate"] | None = None,
    method: Literal["auto", "ep", "mcmc"] = "auto",
    weights: str | None = None,
    weighting: Literal["auto", "copies", "sampling"] = "auto",
    offset: str | None = None,
    censored: tuple[float | str | None, float | str | None] | None = None,
    missing: Literal["drop", "raise"] = "drop",
    draws: int | Literal["auto"] = "auto",
    warmup: int | None = None,
    chains: int = 4,
    thin: int = 1,
    seed: int | None = None,
    moves: Literal["auto", "gibbs"] = "auto",
    cholesky: Literal["auto", "builtin", "cholmod"] = "auto",
    jobs: int | None = None,
    executor: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool = True,
) -> Fit:
    """Fit a structured additive model to quantiles of a response.

    Parameters
    ----------
    formula
        For example ``"rent ~ bath + s(area) + mrf(district)"``.
    data
        A table with the formula's columns. A Dask DataFrame is fitted where it lies, by expectation
        propagation: on the current client, or else on Dask's local scheduler.
    tau
        One level or several, each strictly between 0 and 1.
    maps
        For each column of regions, its map: anything that ``read_map`` takes or returns.
    terms
        Further terms, built-in or your own. A ``Linear`` sets the prior of the linear part. A class
        of your own is for the formula to call, by its name in lower case.
    response
        ``"auto"`` takes 0 and 1, booleans and two labels as binary, and the printed fit says so.
    scale
        The scale of the working likelihood. ``"calibrated"`` chooses it so that intervals
        cover; ``"estimate"`` is the model of the papers; a number fixes it. The default is
        calibrated for a continuous response and 1 for a binary one.
    method
        ``"mcmc"`` is the block-Gibbs sampler and ``"ep"`` expectation propagation, which takes a
        small part of the time. ``"auto"`` takes that at each level where the two are known to
        agree: under the calibrated scale, with normal priors, and unless ``draws``, ``warmup``,
        ``thin``, ``moves`` or ``checkpoint`` ask for chains. ``Fit.methods`` says which ran.
    weights
        A column of weights.
    weighting
        What they are. ``"copies"`` counts each row as that many. ``"sampling"`` takes survey or
        importance weights, whose size does not matter. ``"auto"`` takes them as copies unless some
        are not whole numbers and the scale is calibrated.
    offset
        A column that is added to the predictor with the coefficient 1.
    censored
        ``(low, high)``: numbers, columns, or None for an open side. A response at or beyond a
        limit is only known to lie beyond it.
    missing
        ``"drop"`` leaves out incomplete rows, and the printed fit counts them; or ``"raise"``.
    draws
        Draws to keep from each chain. ``"auto"`` goes on until every parameter has a bulk ESS of
        400 and an R-hat of at most 1.02, and warns if 50,000 sweeps do not get there. Levels that
        need more sweeps than others are thinned more. Expectation propagation makes 1,000
        independent draws in all, laid out as chains.
    warmup
        Sweeps of each chain before the first draw is kept: by default 400, or 100 where
        expectation propagation has found the start.
    chains
        Chains at each level.
    thin
        Keep one draw in this many.
    seed
        Fixes the draws, whatever ``jobs`` and ``executor`` are.
    moves
        ``"auto"`` uses Hamiltonian moves for blocks where they do better; ``"gibbs"`` never does.
    cholesky
        The sparse factorisation. ``"auto"`` takes CHOLMOD for very large fields, if installed.
    jobs
        Local processes. By default all cores, once the work is long enough to repay them, but
        no more than there are chains, and none within a worker of ``multiprocessing``.
    executor
        A ``concurrent.futures.Executor`` or a Dask client to run the chains instead. For a Dask
        DataFrame, a client other than the current one.
    checkpoint
        A file that keeps the run as it goes. The same call continues from it, to the same draws.
    progress
        Show progress on standard error: a bar in a terminal or a notebook, a few lines in a file.

    Raises
    ------
    StaqrError
        For bad input, before sampling starts.
    """
    require_choice("method", method, ["auto", "ep", "mcmc"])
    if method == "ep" and (checkpoint, warmup, thin) != (None, None, 1):
        raise StaqrError("method='ep' has no chains for a checkpoint, warmup or thin to apply to.")
    keeper = None if checkpoint is None else Checkpoint(checkpoint)
    seed = keeper.seed if keeper and seed is None else seed
    resources = Resources(jobs, executor, progress)
    schedule = Schedule.checked(draws, warmup, chains, thin, seed, moves, cholesky)
    unset = (schedule.draws, warmup, thin, moves, keeper) == ("auto", None, 1, "auto", None)
    extras = weights, offset, censored, weighting
    spec = Specification(formula, read_maps(maps), terms, missing, response, scale, *extras)
    if is_lazy(data):
        if method == "mcmc" or (warmup, thin, moves, keeper) != (None, 1, "auto", None):
            raise StaqrError(
                "A Dask DataFrame is fitted by expectation propagation, which has no chains. Leave "
                f"out method, warmup, thin, moves and checkpoint. {IN_MEMORY}"
            )
        return _fit_partitions(spec, data, checked_taus(tau), schedule, resources)
    model, taus = build_model(spec, as_table(data)), checked_taus(tau)
    if keeper:
        keeper.attach(model)
    if method == "ep":
        require_reach(model)
    elif model.scale != "calibrated":
        return fit_chains(model, taus, schedule, resources, keeper=keeper)
    review_levels(model, len(taus), schedule)
    with one_blas_thread, _explaining_singularity():
        method = "mcmc" if method == "auto" and not unset else method
        plan = make_plan(model, taus, method, schedule, progress)
        for text in plan.cautions:
            warn(text)
        if plan.placed and warmup is None:
            schedule = replace(schedule, warmup=PLACED_WARMUP)
        run = run_plan(model, plan, schedule, resources, keeper)
    return Fit(model, run, resources, adjusted=False)._reviewed()


def _fit_partitions(
    spec: Specification, data: Any, taus: Sequence[float], schedule: Schedule, resources: Resources
) -> Fit:
    """Fit rows where they lie, and record what a report would otherwise need them for."""
    with opened(data, resources.executor, resources.progress) as source:
        model, rows = build(spec, source)
        require_reach(model)
        review_levels(model, len(taus), schedule)
        with one_blas_thread, _explaining_singularity():
            plan = make_plan(model, taus, "ep", schedule, False, rows)
            for text in plan.cautions:
                warn(text)
            run = run_plan(model, plan, schedule, resources, None)
        columns = checked_columns(Fit(model, run, resources, adjusted=False))
        model = with_left_out(model, run, rows, plan, columns)
    return Fit(model, run, resources, adjusted=False)._reviewed()


@contextmanager
def _explaining_singularity() -> Iterator[None]:
    try:
        yield
    except np.linalg.LinAlgError as error:
        raise StaqrError(
            "The data all but fail to determine some coefficients, so the fit is singular. Look "
            "for terms that nearly repeat each other, and transform any column with far values."
        ) from error


def fit_chains(
    model: Model,
    tau: Any,
    schedule: Schedule,
    resources: Resources,
    *,
    scale_prior: tuple[float, float] | None = None,
    adjusted: bool = False,
    keeper: Keeper | None = None,
) -> Fit:
    """Sample under a fixed or an estimated scale."""
    fixed = None if model.scale == "estimate" else float(model.scale)
    rates, prior = np.ones(len(model.data)), scale_prior or model.response.vague_scale_prior
    levels = [Level(level, rates, fixed, prior) for level in checked_taus(tau)]
    review_levels(model, len(levels), schedule)
    run = sample(model, levels, schedule, resources, keeper)
    return Fit(model, run, resources, adjusted)._reviewed()


def checked_taus(tau: Any) -> list[float]:
    """Return the levels in increasing order."""
    given = list(tau) if np.iterable(tau) and not isinstance(tau, str) else np.ravel(tau).tolist()
    # Rounding makes 0.15000000000000002 from a range the label 0.15 that users will type.
    taus = sorted(float(f"{require_positive('tau', level, below=1):.12g}") for level in given)
    if not taus or len(set(taus)) < len(taus):
        raise StaqrError(f"tau must hold one or more different levels, not {tau!r}.")
    return taus
