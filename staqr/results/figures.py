"""Choosing what a fit's plots show. ``staqr.plots`` draws them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from staqr.errors import StaqrError, listing, unknown
from staqr.model.model import Model
from staqr.numerics.jit import Array
from staqr.results.prediction import effect_table
from staqr.results.predictor import Predictor
from staqr.results.sandwich import coefficient_draws
from staqr.results.summary import tabulated_draws
from staqr.sampler.run import Run
from staqr.terms.contract import GroupTerm, Term


def level_position(run: Run, tau: float | None) -> int:
    """Find a level among the fitted ones. If there is only one, it need not be named."""
    if tau is None and len(run.levels) == 1:
        return 0
    for position, level in enumerate(run.levels):
        if isinstance(tau, float) and abs(level.tau - tau) < 1e-9:
            return position
    fitted = listing((level.tau for level in run.levels), 20)
    raise StaqrError(f"tau={tau!r} was not fitted. Choose one of {fitted}.")


def chosen_levels(run: Run, tau: float | Sequence[float] | None) -> list[int]:
    """Return the positions of some levels; of all if ``tau`` is None."""
    if tau is None:
        return list(range(len(run.levels)))
    return [level_position(run, level) for level in pd.Series(tau).tolist()]


def kind_of(model: Model, term: Term) -> str | None:
    """Tell how a term's effect is drawn: as a ``curve``, on a ``map``, or not at all."""
    if term.tabulated or len(term.columns) != 1 or isinstance(term, GroupTerm):
        return None
    if term.columns[0] in model.maps:
        return "map" if model.maps[term.columns[0]]._outlines else None
    return "curve" if pd.api.types.is_numeric_dtype(model.frame[term.columns[0]]) else None


def plot_effect(
    model: Model,
    run: Run,
    term: Term,
    tau: Any,
    level: float,
    ax: Any,
    *,
    significance: bool = False,
    simultaneous: bool = False,
) -> Any:
    """Draw a curve for the chosen levels together, or a map for each."""
    from staqr.plots import curves, maps

    kind = kind_of(model, term)
    if kind is None or (significance and kind != "map"):
        raise StaqrError(
            f"{term.name} cannot be drawn like that: a curve needs one numeric column, and a map "
            "needs polygons. fit.effect() and fit.summary() give the numbers."
        )
    taus = [run.levels[k].tau for k in chosen_levels(run, tau)]
    table = effect_table(model, run, term, level, simultaneous)
    table, column = table[table["tau"].isin(taus)], term.columns[0]
    if kind == "curve":
        return curves.effect_curves(table, model.frame[column], term.name, ax)
    outlines = model.maps[column].geometry
    if significance:
        return maps.significance_maps(table, outlines, term.name, level, ax)
    return maps.effect_maps(table, outlines, term.name, ax)


def parameter_draws(model: Model, run: Run, parameters: Any) -> dict[str, Array]:
    """Look up parameters of the summary as (chain, draw, tau); by default the first twelve."""
    found = {
        name: values[..., k]
        for _, names, values in tabulated_draws(model, run)
        for k, name in enumerate(names)
    }
    return {name: found[name] for name in chosen_names(list(found), parameters)}


def chosen_names(known: Sequence[str], parameters: Any) -> list[str]:
    """Check the names of parameters to plot; by default choose the first twelve."""
    if parameters is None:
        parameters = known[:12]
    names = [parameters] if isinstance(parameters, str) else list(parameters)
    if not names:
        raise StaqrError("There are no parameters to plot.")
    for name in names:
        if name not in known:
            raise unknown("parameter", name, known)
    return names


def coefficient_names(model: Model, run: Run) -> list[str]:
    """List the summary's parameters that are coefficients."""
    terms = {term.name for term in model.terms}
    return [p for name, names, _ in tabulated_draws(model, run) if name in terms for p in names]


def least_squares(model: Model, run: Run) -> dict[str, float]:
    """Regress the response, less the other terms near the median, on the linear columns.

    The result is empty where least squares has no meaning or no unique answer.
    """
    columns = [term.design(model.frame) for term in model.terms if term.tabulated]
    if model.response.sides.any() or not columns:
        return {}
    target, matrix = model.response.values, np.hstack(columns)
    middle = np.argmin([abs(level.tau - 0.5) for level in run.levels])
    others = Predictor.of(model, run, model.frame).mean()[:, middle]
    target = target - others + matrix @ coefficient_draws(model, run)[:, middle].mean(axis=0)
    lengths = np.linalg.norm(matrix, axis=0)
    lengths[lengths == 0] = 1.0
    solution, _, rank, _ = np.linalg.lstsq(matrix / lengths, target)
    names = coefficient_names(model, run)
    return dict(zip(names, solution / lengths, strict=True)) if rank == len(names) else {}


def plot_overview(model: Model, run: Run, summary: pd.DataFrame, level: float) -> Any:
    """Draw the coefficients, then the curves, then a row of maps for each spatial term."""
    from staqr.plots import coefficients, style

    curves = [term for term in model.terms if kind_of(model, term) == "curve"]
    spatial = [term for term in model.terms if kind_of(model, term) == "map"]
    names = coefficient_names(model, run)
    names = ([name for name in names if name != "Intercept"] or names * (not curves + spatial))[:12]
    last = len(run.levels) - 1
    shown = [run.levels[k].tau for k in sorted({0, last // 2, last})]
    figure, rows = style.overview(len(names), len(curves), [len(shown)] * len(spatial))
    if names:
        coefficients.across_quantiles(summary, names, {}, rows[0])
    for term, ax in zip(curves, rows[1], strict=True):
        plot_effect(model, run, term, None, level, ax)
    for term, axes in zip(spatial, rows[2:], strict=True):
        plot_effect(model, run, term, shown, level, axes)
    figure.suptitle(style.plain(f"Quantiles of {model.outcome}, with {100 * level:g}% intervals"))
    return figure
