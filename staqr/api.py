"""``staqr.fit``: from a formula and a table to a fit."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd

from staqr.errors import StaqrError, require_positive
from staqr.io.maps import read_maps
from staqr.model.build import Specification, build_model
from staqr.model.frame import as_table
from staqr.results.fit import Fit
from staqr.sampler.problem import Level, Problem
from staqr.sampler.run import Resources, Schedule, sample
from staqr.terms import Term


def fit(
    formula: str,
    data: pd.DataFrame,
    *,
    tau: float | Sequence[float] = 0.5,
    maps: Mapping[str, Any] | None = None,
    terms: Sequence[Term] = (),
    scale: float | Literal["estimate"] = "estimate",
    missing: Literal["drop", "raise"] = "drop",
    draws: int | Literal["auto"] = "auto",
    warmup: int | None = None,
    chains: int = 4,
    thin: int = 1,
    seed: int | None = None,
    jobs: int | None = None,
    executor: Any = None,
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
    scale
        The scale of the working likelihood: ``"estimate"`` or a fixed number.
    missing
        ``"drop"`` leaves out incomplete rows, and the printed fit counts them; or ``"raise"``.
    draws
        Draws to keep from each chain. ``"auto"`` goes on until every parameter has a bulk ESS of
        400 and an R-hat of at most 1.02, and warns if 20,000 draws do not get there.
    warmup
        Sweeps of each chain before the first draw is kept; 400 by default.
    chains
        Chains at each level.
    thin
        Keep one draw in this many.
    seed
        Fixes the draws, whatever ``jobs`` and ``executor`` are.
    jobs
        Local processes. By default all cores, once the work is long enough to repay them.
    executor
        A ``concurrent.futures.Executor`` to run the chains instead.
    progress
        Show a progress bar on standard error.

    Raises
    ------
    StaqrError
        For bad input, before sampling starts.
    """
    taus = checked_taus(tau)
    schedule = Schedule.checked(draws, warmup, chains, thin, seed)
    resources = Resources(jobs, executor, progress)
    fixed = None if scale == "estimate" else require_positive("scale, unless 'estimate',", scale)
    model = build_model(Specification(formula, read_maps(maps), terms, missing), as_table(data))
    rates, prior = np.ones(len(model.data)), (0.001, 0.001 * model.response.unit)
    problem = Problem.of(model, [Level(level, rates, fixed, prior) for level in taus])
    result = Fit(model, sample(problem, schedule, resources), resources)
    result._warn_unless_converged()
    return result


def checked_taus(tau: Any) -> list[float]:
    """Return the levels in increasing order."""
    given = list(tau) if np.iterable(tau) and not isinstance(tau, str) else [tau]
    # Rounding makes 0.15000000000000002 from a range the label 0.15 that users will type.
    taus = sorted(float(f"{require_positive('tau', level, below=1):.12g}") for level in given)
    if not taus or len(set(taus)) < len(taus):
        raise StaqrError(f"tau must hold one or more different levels, not {tau!r}.")
    return taus
