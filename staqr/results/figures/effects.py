"""Plots of the terms' effects, and the overview of a fit."""

from collections.abc import Sequence
from itertools import islice
from typing import Any

import pandas as pd

from staqr.errors import StaqrError
from staqr.model.model import Model
from staqr.posterior.run import Run
from staqr.results.figures import constants
from staqr.results.figures.estimates import slopes_first
from staqr.results.tables.effects import effect_table, find_terms, point_column
from staqr.results.tables.summary import coefficient_names, outer_taus, tau_positions
from staqr.terms.columns import codes_of, is_measured
from staqr.terms.contract import INTERCEPT, Term


def kind_of(model: Model, terms: Sequence[Term]) -> str | None:
    """Tell how an effect is drawn: as a ``curve``, a ``surface``, on a ``map``, or not at all."""
    first, columns = terms[0], terms[0].offers().effect_over
    if len(columns) == 1 and columns[0] in model.maps:
        return "map" if model.maps[columns[0]]._outlines else None
    if len(columns) == 1 and first.offers().facets and not first.offers().groups:
        return "curve"  # or over labels, a point for each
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
    name: str,
    tau: Any = None,
    probability: float = 0.95,
    ax: Any = None,
    simultaneous: bool = False,
    significance: bool = False,
) -> Any:
    """Draw curves for the chosen taus together, or a map or a surface for each."""
    from staqr.plots import effects, maps, style

    terms = find_terms(model, name)
    kind, name = kind_of(model, terms), " + ".join(term.name for term in terms)
    if kind is None or (significance and kind != "map"):
        raise StaqrError(
            f"{name} cannot be drawn like that: a curve needs one numeric column, and a map "
            "needs polygons. fit.effect() and fit.summary() give the numbers."
        )
    table = effect_table(model, run, terms, probability, simultaneous)
    table = table[table["tau"].isin(run.taus[tau_positions(run, tau)])]
    frame, facets = model.frame_outline, terms[0].offers().facets
    if model.summary:
        frame = model.summary.occupied.get(terms[0].name, frame)
    observed = frame[list(terms[0].offers().effect_over)]
    parts = {"": (table, observed)}
    if facets:
        by = terms[0].columns[-1]
        shown = table[point_column(by)]
        codes, fitted = (codes_of(values, facets) for values in (shown, frame[by]))
        titles = [style.plain(f"{by} = {value}") for value in facets]
        parts = {text: (table[codes == k], observed[fitted == k]) for k, text in enumerate(titles)}
    if kind == "curve":
        return effects.effect_curves(parts, name, ax)
    panels = style.split_by_tau({title: part for title, (part, _) in parts.items()})
    if kind == "surface":
        return effects.surfaces(panels, observed, name, ax)
    outlines, seen = model.maps[observed.columns[0]].geometry, observed.iloc[:, 0]
    if significance:
        return maps.significance_maps(panels, outlines, seen, name, probability, ax)
    return maps.effect_maps(panels, outlines, seen, name, ax)


def plot_overview(model: Model, run: Run, summary: pd.DataFrame, probability: float) -> Any:
    """Draw the coefficients, then the curves, then rows of maps and surfaces."""
    from staqr.plots import estimates, style

    effects = drawable(model)
    facets = {name: len(find_terms(model, name)[0].offers().facets) or 1 for name in effects}
    curves = [name for name, kind in effects.items() if kind == "curve"]
    others = [name for name in effects if name not in curves]
    names, shown, single = coefficient_names(model, run), outer_taus(run), len(run.fits) == 1
    only_intercept = bool(effects) and names == [INTERCEPT]
    names = [] if only_intercept else slopes_first(names)[: constants.MOST_PARAMETERS]
    small = min(len(names), 1) if single else len(names)
    counts = [facets[name] for name in curves]
    wide = [len(shown) * facets[name] for name in others]
    # A section is a number of panels, the most in a row, and their size in inches.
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
        panels = list(islice(places, small))
        if single:
            estimates.forest(summary, names, panels)
        else:
            estimates.across_quantiles(summary, names, {}, panels)
    for name, count in zip([*curves, *others], [*counts, *wide], strict=True):
        taus = None if name in curves else shown
        plot_effect(model, run, name, taus, probability, list(islice(places, count)))
    title = f"Effects on {model.outcome}, with {100 * probability:g}% intervals"
    figure.suptitle(style.plain(title))
    return figure
