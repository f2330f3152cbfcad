"""Choosing the levels, parameters and effects to draw."""

from collections.abc import Sequence
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from staqr.errors import StaqrError, unknown
from staqr.model.model import Model
from staqr.numerics.jit import Array
from staqr.posterior.run import Run
from staqr.results.prediction.predictor import Predictor
from staqr.results.tables.effects import effect_table, find_terms, point_column
from staqr.results.tables.robust import coefficient_draws
from staqr.results.tables.summary import coefficient_names, level_position, tabulated_draws
from staqr.terms.columns import codes_of, is_measured
from staqr.terms.contract import INTERCEPT, Term

_MOST_IN_A_FOREST = 40


def chosen_levels(run: Run, tau: float | Sequence[float] | None) -> list[int]:
    """Return the positions of some levels; of all if ``tau`` is None."""
    if tau is None:
        return list(range(len(run.levels)))
    return [level_position(run, level) for level in pd.Series(tau).tolist()]


def outer_levels(run: Run) -> list[float]:
    """Return the lowest, the middle and the highest level."""
    last = len(run.levels) - 1
    return [run.levels[k].tau for k in sorted({0, last // 2, last})]


def kind_of(model: Model, terms: Sequence[Term]) -> str | None:
    """Tell how an effect is drawn: as a ``curve``, a ``surface``, on a ``map``, or not at all."""
    first, columns = terms[0], terms[0].offers().effect_over
    if len(columns) == 1 and columns[0] in model.maps:
        return "map" if model.maps[columns[0]]._outlines else None
    if first.offers().groups or not all(is_measured(model.frame_outline[c]) for c in columns):
        return None
    if len(columns) == 2:
        grid = first.grid(model.frame_outline)[list(columns)].drop_duplicates()
        return "surface" if len(grid) == grid.nunique().prod() > 1 else None
    return "curve" if len(columns) == 1 else None


def drawable(model: Model) -> dict[str, str]:
    """List the effects to draw with their kinds. Several on one map are drawn as their sum."""
    kinds = {term.name: kind_of(model, [term]) for term in model.terms}
    for column in model.maps:
        names = [t.name for t in model.terms if list(t.columns) == [column] and kinds[t.name]]
        kinds = {name: kind for name, kind in kinds.items() if name not in names}
        kinds |= {" + ".join(names): "map"} if names else {}
    return {name: kind for name, kind in kinds.items() if kind}


def plot_effect(
    model: Model,
    run: Run,
    terms: Sequence[Term],
    tau: Any,
    level: float,
    ax: Any,
    *,
    significance: bool = False,
    simultaneous: bool = False,
) -> Any:
    """Draw curves for the chosen levels together, or a map or a surface for each."""
    from staqr.plots import curves, maps, style, surfaces

    kind, name = kind_of(model, terms), " + ".join(term.name for term in terms)
    if kind is None or (significance and kind != "map"):
        raise StaqrError(
            f"{name} cannot be drawn like that: a curve needs one numeric column, and a map "
            "needs polygons. fit.effect() and fit.summary() give the numbers."
        )
    table = effect_table(model, run, terms, level, simultaneous)
    table = table[table["tau"].isin(run.taus[chosen_levels(run, tau)])]
    frame, facets = model.frame_outline, terms[0].offers().facets
    if model.outline:
        frame = model.outline.occupied.get(terms[0].name, frame)
    observed = frame[list(terms[0].offers().effect_over)]
    parts = {"": (table, observed)}
    if facets:
        by = terms[0].columns[-1]
        shown = table[point_column(by)]
        codes, fitted = (codes_of(values, facets) for values in (shown, frame[by]))
        titles = [style.plain(f"{by} = {value}") for value in facets]
        parts = {text: (table[codes == k], observed[fitted == k]) for k, text in enumerate(titles)}
    if kind == "curve":
        return curves.effect_curves(parts, name, ax)
    panels = {
        ", ".join(filter(None, [title, style.tau_label(value)])): rows
        for title, (part, _) in parts.items()
        for value, rows in part.groupby("tau")
    }
    if kind == "surface":
        return surfaces.surfaces(panels, observed, name, ax)
    outlines, seen = model.maps[observed.columns[0]].geometry, observed.iloc[:, 0]
    if significance:
        return maps.significance_maps(panels, outlines, seen, name, level, ax)
    return maps.effect_maps(panels, outlines, seen, name, ax)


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


def least_squares(model: Model, run: Run) -> dict[str, float]:
    """Regress the response, less the other terms near the median, on the linear columns.

    The result is empty where least squares has no meaning, no unique answer or no rows.
    """
    if model.outline is not None:
        return {}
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


def slopes_first(names: Sequence[str]) -> list[str]:
    """Choose coefficients for one axis, which the intercept would dwarf."""
    return ([name for name in names if name != INTERCEPT] or list(names))[:_MOST_IN_A_FOREST]


def plot_overview(model: Model, run: Run, summary: pd.DataFrame, level: float) -> Any:
    """Draw the coefficients, then the curves, then rows of maps and surfaces."""
    from staqr.plots import coefficients, style

    effects = {name: find_terms(model, name) for name in drawable(model)}
    curves = [terms for terms in effects.values() if kind_of(model, terms) == "curve"]
    others = [terms for terms in effects.values() if terms not in curves]
    names, shown, single = coefficient_names(model, run), outer_levels(run), len(run.levels) == 1
    names = [] if effects and names == [INTERCEPT] else slopes_first(names)[:12]
    small = min(len(names), 1) if single else len(names)
    counts = [len(terms[0].offers().facets) or 1 for terms in curves]
    wide = [len(shown) * (len(terms[0].offers().facets) or 1) for terms in others]
    if small + sum(counts) <= 3 or single:  # too few for rows of their own
        sections = [(small + sum(counts), 3, 3.4)]
    else:
        sections = [(small, 4 if small < 9 else 6, 2.3), (sum(counts), 3, 3.3)]
    if single and sum(wide) == len(wide):
        sections = [(sections[0][0] + len(wide), 3, 3.6)]
    else:
        sections += [(count, 3, 3.4) for count in wide]
    if not (sections := [section for section in sections if section[0]]):
        raise StaqrError("This model has no coefficients, curves or maps to draw.")
    figure, axes = style.overview(sections)
    places = iter(axes)
    if names:
        own = list(islice(places, small))
        if single:
            coefficients.forest(summary, names, own)
        else:
            coefficients.across_quantiles(summary, names, {}, own)
    for terms, count in zip([*curves, *others], [*counts, *wide], strict=True):
        taus = None if terms in curves else shown
        plot_effect(model, run, terms, taus, level, list(islice(places, count)))
    figure.suptitle(style.plain(f"Effects on {model.outcome}, with {100 * level:g}% intervals"))
    return figure
