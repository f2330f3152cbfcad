"""``staqr.fit``: from a formula and a table to a fit."""

import os
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd

from staqr.calibration.levels import calibrated_levels
from staqr.errors import StaqrError, require_positive
from staqr.io.checkpoint import Checkpoint
from staqr.io.maps import read_maps
from staqr.model.build import Specification, build_model
from staqr.model.frame import as_table
from staqr.model.model import Model
from staqr.results.fit import Fit
from staqr.sampler.driver import Resources, sample
from staqr.sampler.level import Level
from staqr.sampler.run import Schedule
from staqr.terms import Term


def fit(
    formula: str,
    data: pd.DataFrame,
    *,
    tau: float | Sequence[float] = 0.5,
    maps: Mapping[str, Any] | None = None,
    terms: Sequence[Term] = (),
    response: Literal["auto", "continuous", "binary"] = "auto",
    scale: float | Literal["calibrated", "estimate"] | None = None,
    weights: str | None = None,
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
        A table with the formula's columns.
    tau
        One level or several, each strictly between 0 and 1.
    maps
        For each column of regions, its map: anything that ``read_map`` takes or returns.
    terms
        Further terms, built-in or your own. A ``Linear`` sets the prior of the linear part.
    response
        ``"auto"`` takes 0 and 1, booleans and two labels as binary, and the printed fit says so.
    scale
        The scale of the working likelihood. ``"calibrated"`` sets it row by row so that intervals
        cover; ``"estimate"`` is the model of the papers; a number fixes it. The default is
        calibrated for a continuous response and 1 for a binary one.
    weights
        A column that says how many copies each row counts as.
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
        need more sweeps than others are thinned more.
    warmup
        Sweeps of each chain before the first draw is kept; 400 by default.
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
        Local processes. By default all cores, once the work is long enough to repay them.
    executor
        A ``concurrent.futures.Executor`` or a Dask client to run the chains instead.
    checkpoint
        A file that keeps the run as it goes. The same call continues from it, to the same draws.
    progress
        Show a progress bar on standard error.

    Raises
    ------
    StaqrError
        For bad input, before sampling starts.
    """
    keeper = None if checkpoint is None else Checkpoint(checkpoint)
    seed = keeper.seed if keeper and seed is None else seed
    resources = Resources(jobs, executor, progress)
    schedule = Schedule.checked(draws, warmup, chains, thin, seed, moves, cholesky)
    spec = Specification(
        formula, read_maps(maps), terms, missing, response, scale, weights, offset, censored
    )
    model = build_model(spec, as_table(data))
    return fit_model(model, tau, schedule, resources, keeper=keeper)


def fit_model(
    model: Model,
    tau: Any,
    schedule: Schedule,
    resources: Resources,
    *,
    scale_prior: tuple[float, float] | None = None,
    adjusted: bool = False,
    keeper: Checkpoint | None = None,
) -> Fit:
    """Choose the working likelihood at each level, and sample."""
    taus = checked_taus(tau)
    if model.scale == "calibrated":
        levels = calibrated_levels(model, taus, schedule, resources.progress)
    else:
        fixed = None if model.scale == "estimate" else float(model.scale)
        rates, prior = np.ones(len(model.data)), scale_prior or model.response.vague_scale_prior
        levels = [Level(level, rates, fixed, prior) for level in taus]
    if keeper:
        keeper.attach(model)
    result = Fit(model, sample(model, levels, schedule, resources, keeper), resources, adjusted)
    result._review()
    return result


def checked_taus(tau: Any) -> list[float]:
    """Return the levels in increasing order."""
    given = list(tau) if np.iterable(tau) and not isinstance(tau, str) else np.ravel(tau).tolist()
    # Rounding makes 0.15000000000000002 from a range the label 0.15 that users will type.
    taus = sorted(float(f"{require_positive('tau', level, below=1):.12g}") for level in given)
    if not taus or len(set(taus)) < len(taus):
        raise StaqrError(f"tau must hold one or more different levels, not {tau!r}.")
    return taus
