"""What the report says, in the order in which a reader needs it."""

from collections.abc import Iterator
from functools import partial

import pandas as pd

from staqr.errors import collecting
from staqr.model.model import Model
from staqr.results.figures import charts, choices
from staqr.results.figures.plotting import Plotting
from staqr.results.prediction.quantiles import Groups
from staqr.results.questions.charts import Chart, is_continuous, names_a_group
from staqr.results.report import left_out, markup
from staqr.results.tables import clustering, overview, printed
from staqr.results.tables.summary import coefficient_names
from staqr.terms.columns import is_measured
from staqr.version import __version__

_MOST_CHARTS, _MOST_CHECKS = 6, 3
_FOR_THE_READER = ("Formula", "Rows")


def fragment(fit: Plotting) -> str:
    """Show what the printed fit does."""
    facts, summary = markup.facts(printed.facts(fit._model, fit._run)), fit.summary()
    parts = [facts, *_notes(fit), *_convergence(fit), *_coefficients(fit, summary), *_freedom(fit)]
    return "\n".join(["<div>", *parts, "</div>"])


def page(fit: Plotting) -> str:
    """Write the report. What would be a warning is said at its top."""
    import matplotlib.pyplot as plt

    model, run, summary = fit._model, fit._run, fit.summary()
    columns = charted_columns(fit, summary)
    sections = {
        "Probabilities" if model.response.binary else "Quantiles": _quantiles(fit, columns),
        "Effects": _effects(fit, summary),
        "Groups": _groups(fit),
        "How well it holds": left_out.section(model, run, columns[:_MOST_CHECKS]),
        "The sampler": _sampler(fit, summary),
    }
    with plt.ioff(), collecting() as raised:
        bodies = {heading: "\n".join(parts) for heading, parts in sections.items()}
    facts = {name: printed.facts(model, run)[name] for name in _FOR_THE_READER}
    warnings = [printed.convergence_problem(model, run), *run.cautions]
    warnings += [*printed.concerns(model, run), *map(str, raised)]
    return markup.document(
        f"{'Probability' if model.response.binary else 'Quantiles'} of {Chart.response_of(model)}",
        [
            markup.facts(facts | {"Levels": ", ".join(map(str, fit.tau))}),
            *map(markup.paragraph, model.notes),
            *(markup.paragraph(words, warning=True) for words in dict.fromkeys(warnings) if words),
            *(f"<h2>{heading}</h2>\n{body}" for heading, body in bodies.items() if body),
            f"<footer>Made with staqr {__version__}.</footer>",
        ],
    )


def checked_columns(fit: Plotting) -> list[str]:
    """Choose the columns along which the report checks the fit."""
    return charted_columns(fit, fit.summary())[:_MOST_CHECKS]


def charted_columns(fit: Plotting, summary: pd.DataFrame) -> list[str]:
    """Choose the columns of curves and random slopes, or else the clearest linear effects."""
    model = fit._model
    curves = [t.offers().effect_over for t in model.terms if not t.offers().groups]
    names = [name for own in [*curves, *(g.effects for g in model.groups)] for name in own]
    sizes = (summary["mean"].abs() / summary["sd"]).groupby("parameter").max()
    clearest = sizes[coefficient_names(model, fit._run)].sort_values(ascending=False).index

    def read(columns: list[str]) -> list[str]:
        found = [own for name in columns for own in sorted(model.recipe.reads(name))]
        usable = set(model.predictors) - set(model.maps) - model.only_group_labels
        return [name for name in dict.fromkeys(found) if name in usable]

    smooth = [name for name in read(names) if is_measured(model.data_outline[name])]
    linear = [name for name in read(list(clearest)) if is_continuous(model, name)]
    labels = [name for name in read(list(clearest)) if model.data_outline[name].nunique() <= 30]
    if model.response.binary:  # whose latent coefficients tell a reader little
        smooth = list(dict.fromkeys([*smooth, *linear[:3]]))
    return smooth[:_MOST_CHARTS] or linear[:3] or labels[:3]


def _quantiles(fit: Plotting, columns: list[str]) -> Iterator[str]:
    model, run = fit._model, fit._run
    response, tau = Chart.response_of(model), fit.tau[-1]
    if columns and not model.response.binary:
        yield markup.paragraph(
            f"The quantile at the level τ is the value under which that share of responses lies: "
            f"at τ = {tau:g}, {100 * tau:g} in 100."
        )
    if model.outline and model.groups:
        yield markup.paragraph(
            "These are the quantiles within a typical individual. Those over all individuals lie "
            "further apart, and need the rows."
        )
    for column in columns:
        factors = [name for name in charts.small_factors(model) if name != column]
        varying = any(term.offers().facets for term in model.terms)
        alone = len(factors) == 1 and len(model.predictors) <= 3
        by = factors[0] if factors and (varying or alone) else None
        chart = Chart.of(model, run, column, by, groups=_whose(model, column, by))
        if not model.response.binary:
            moved = ", moved to the values under the chart" * bool(chart.held)
            points = f", and the points are fitted rows{moved}" * (model.outline is None)
            yield markup.figure(
                partial(charts.plot_chart, chart, choices.chosen_levels(run, None), 0.95, None),
                f"The quantiles of {response} along {column}. Each colour is a level, shaded with "
                f"its 95% interval{points}.",
            )
        elif is_measured(model.data_outline[column]):
            steps = " It moves in steps, one for each level." * (len(fit.tau) > 1)
            yield markup.figure(
                partial(charts.plot_probability, chart),
                f"The probability along {column}. It is that of a row with the values under the "
                f"chart.{steps}",
            )
    for column in model.maps:
        if column in model.predictors and charts.is_mapped(model, column):
            own = _whose(model, column)
            yield markup.figure(
                partial(fit.plot_quantiles, column, tau=choices.outer_levels(run), groups=own),
                f"The quantiles of {response} for the same typical row in each region. Lighter is "
                "higher, and each level has its own colour scale.",
            )


def _whose(model: Model, *shown: str | None) -> Groups | None:
    """Choose the typical individual's quantiles where a chart's default would need the rows."""
    return "population" if model.outline and not names_a_group(model, shown) else None


def _coefficients(fit: Plotting, summary: pd.DataFrame) -> Iterator[str]:
    if not (cells := overview.coefficient_cells(fit._model, fit._run, summary)):
        return
    latent = "the latent variable behind " * fit._model.response.binary
    words = (
        f"Coefficients for {latent}{fit._model.outcome}: {overview.coefficients_heading(summary)}."
    )
    if names := overview.baselines(fit._model):
        words += f" Baselines: {', '.join(names)}."
    if more := len(coefficient_names(fit._model, fit._run)) - len(cells):
        words += f" {more:,} more are in the summary."
    yield markup.paragraph(words)
    cell = "{}<br><small>{} to {}</small>"
    yield markup.by_level(fit.tau, {n: [cell.format(*c) for c in own] for n, own in cells.items()})
    if shares := overview.inclusion_cells(fit._model, fit._run):
        yield markup.paragraph(f"The probability of inclusion. {overview.AVERAGED}")
        yield markup.by_level(fit.tau, shares)


def _freedom(fit: Plotting) -> Iterator[str]:
    if cells := overview.freedom_cells(fit._model, fit._run):
        yield markup.paragraph(
            "Effective degrees of freedom, or how many parameters each term is worth. A straight "
            "line has 1."
        )
        yield markup.by_level(fit.tau, cells)


def _effects(fit: Plotting, summary: pd.DataFrame) -> Iterator[str]:
    model, run = fit._model, fit._run
    names, outer = coefficient_names(model, run), choices.outer_levels(run)
    if any(term.offers().inclusion for term in model.terms):
        yield markup.figure(
            fit.plot_inclusion,
            "The probability that each predictor belongs in the model. Those to the right of the "
            "dashed line are more likely in than out.",
        )
        yield markup.figure(
            partial(fit.plot_models, fit.tau[len(fit.tau) // 2]),
            "The most probable models. Each column is one, with its predictors filled.",
        )
    if len(names) > 12:
        yield markup.figure(
            fit.plot_selected,
            "The clearest coefficients. A point is filled if its 95% interval leaves out zero.",
        )
    elif len(names) > 1:
        across = "Each coefficient by level. If it rises, its column widens the distribution."
        alone = (
            "The coefficients. A line is a 95% interval, and one that meets zero is no evidence."
        )
        yield markup.figure(fit.plot_coefficients, across if len(fit.tau) > 1 else alone)
    yield from _coefficients(fit, summary)
    marks, points = "the marks below are the data", "Points are the data, and far from them"
    if model.outline is not None:
        marks, points = (
            "the marks below show where the data lie",
            "Points mark where data lie, and far from them",
        )
    readings = {
        "curve": "Its shape matters and its height does not. Shading is the 95% interval, and "
        f"{marks}.",
        "surface": f"Red raises the quantile and blue lowers it. {points} it is a guess.",
        "map": "Red raises the quantile and blue lowers it.",
    }
    for name, kind in choices.drawable(model).items():
        draw = partial(fit.plot_effect, name, tau=None if kind == "curve" else outer)
        yield markup.figure(draw, f"The effect {name} on {model.outcome}. {readings[kind]}")
        if kind == "map":
            yield markup.figure(
                partial(fit.plot_significance, name, tau=outer),
                f"Where {name} is clearly not zero. In a grey region the 95% interval covers zero.",
            )
    yield from _freedom(fit)


def _groups(fit: Plotting) -> Iterator[str]:
    model = fit._model
    slopes = [name for groups in model.groups for name in groups.effects]
    if set(slopes) & set(model.predictors) and not (model.response.binary or model.outline):
        yield markup.figure(
            partial(fit.plot_trajectories, tau=choices.outer_levels(fit._run)),
            "Some individuals. Each dashed curve is the quantile of one individual's own "
            "responses, which are the triangles of its colour.",
        )
    for name, mixture in clustering.mixtures(model, fit._run).items():
        yield markup.paragraph(f"The posterior of the number of clusters in {name}.")
        yield markup.table(clustering.cluster_counts(mixture, fit._run).round(2))


def _notes(fit: Plotting) -> Iterator[str]:
    return map(markup.paragraph, (*fit._model.notes, *fit._run.notes))


def _convergence(fit: Plotting) -> Iterator[str]:
    model, run = fit._model, fit._run
    failed = bool(printed.convergence_problem(model, run))
    yield markup.paragraph(printed.convergence_line(model, run), warning=failed)
    for words in (*run.cautions, *printed.concerns(model, run)):
        yield markup.paragraph(words, warning=True)


def _sampler(fit: Plotting, summary: pd.DataFrame) -> Iterator[str]:
    model, run = fit._model, fit._run
    yield markup.facts(
        {n: v for n, v in printed.facts(model, run).items() if n not in _FOR_THE_READER}
    )
    yield from map(markup.paragraph, (*run.notes, printed.convergence_line(model, run)))
    slowest = list(summary["ess"].groupby("parameter").min().sort_values().index[:2])
    if slowest and run.chained:
        yield markup.figure(
            partial(fit.plot_trace, slowest, tau=choices.outer_levels(run)),
            "The chains of the parameters that mix most slowly. They should overlap and not drift.",
        )
    for tau, part in summary.groupby("tau"):
        table = markup.table(printed.formatted(part.droplevel("tau").rename_axis(None)))
        yield f"<details><summary>All parameters at &tau; = {tau:g}</summary>{table}</details>"
