"""The tables of the printed fit and of the report, with the taus side by side."""

import math
from collections.abc import Iterator, Sequence

import pandas as pd

from staqr.errors import counted
from staqr.model.formula.expression import display_name
from staqr.model.model import Model
from staqr.posterior.run import Run
from staqr.results.tables import constants
from staqr.results.tables.freedom import degrees_of_freedom
from staqr.results.tables.summary import coefficient_names, inclusion
from staqr.terms.columns import is_measured, label
from staqr.terms.contract import Term

AVERAGED = "A coefficient counts as zero in the models that leave it out."

Cell = tuple[str, ...]
"""A mean and the ends of its interval."""
_Line = tuple[str, Sequence[tuple[str, str]]]  # a name, and cells that are cut where they align


def coefficient_cells(model: Model, run: Run, summary: pd.DataFrame) -> dict[str, list[Cell]]:
    """Round each coefficient at every tau alike: to two digits of its smallest interval."""
    cells, prefix = {}, "adj_" * ("adj_lower" in summary)
    for name in coefficient_names(model, run)[: constants.MOST_COEFFICIENTS]:
        values = summary.xs(name, level="parameter")[["mean", f"{prefix}lower", f"{prefix}upper"]]
        widths, size = values.iloc[:, 2] - values.iloc[:, 1], values.abs().max(axis=None)
        width = widths[widths > 0].min() if (widths > 0).any() else size or 1.0
        decimals = max(1 - math.floor(math.log10(width / 2)), 0)
        form = f"{{:z.{decimals}f}}" if decimals <= 7 and size < 1e10 else "{:.3e}"
        cells[name] = [tuple(map(form.format, row)) for row in values.to_numpy()]
    return cells


def coefficients_heading(summary: pd.DataFrame, probability: float = 0.95) -> str:
    """Say what the cells hold."""
    kind = "adjusted " * ("adj_lower" in summary)
    return f"posterior means, with {kind}{100 * probability:g}% intervals"


def baselines(model: Model) -> list[str]:
    """Name the category of each factor against which its coefficients are differences."""
    columns = " ".join(column for term in model.terms if term.tabulated for column in term.columns)
    by_factor = {}
    for matrix in model.recipe.matrices:
        for code, categories in (matrix.levels or {}).items():
            name = display_name(code)
            absent = [category for category in categories if f"{name}[T.{category}]" not in columns]
            if len(absent) == 1:
                by_factor[name] = f"{name} = {label(absent[0])}"
    return list(by_factor.values())


def inclusion_cells(model: Model, run: Run) -> dict[str, list[str]]:
    """Give each candidate of a selection its probability at each tau."""
    if not any(term.offers().inclusion for term in model.terms):
        return {}
    table = inclusion(model, run)[: constants.MOST_COEFFICIENTS]
    return {name: [f"{share:.2f}" for share in row] for name, row in table.iterrows()}


def freedom_cells(model: Model, run: Run) -> dict[str, list[str]]:
    """Describe each smooth, spatial and group term, with its degrees of freedom at each tau."""
    table = degrees_of_freedom(model, run)
    return {
        ", ".join(filter(None, [name, _kind(model, model.term(name))])): [f"{v:z.1f}" for v in row]
        for name, row in table.iterrows()
    }


def _kind(model: Model, term: Term) -> str:
    offers = term.offers()
    if offers.groups:
        return counted(len(offers.groups.labels), "group")
    if len(over := offers.effect_over) == 1 and over[0] in model.maps:
        return counted(len(model.maps[over[0]]._graph.labels), "region")
    if len(over) in (1, 2) and all(is_measured(model.frame_outline[name]) for name in over):
        kind = counted(len(offers.facets) or 1, "curve" if len(over) == 1 else "surface")
        knots = " x ".join(map(str, offers.knots))
        return f"{kind} of {knots} knots" if knots else kind
    return ""


def lines(model: Model, run: Run, summary: pd.DataFrame, probability: float) -> Iterator[str]:
    """Write the tables as text, with the decimal points of each column under one another."""
    heads = [f"tau {tau:g}" for tau in run.taus]
    if cells := coefficient_cells(model, run, summary):
        rows: list[_Line] = []
        for name, row in cells.items():
            rows.append((name, [_at_point(mean) for mean, _, _ in row]))
            rows.append(("", [(f"[{lower}", f", {upper}]") for _, lower, upper in row]))
        yield from ["", f"Coefficients: {coefficients_heading(summary, probability)}"]
        yield from _aligned(heads, rows)
        if more := len(coefficient_names(model, run)) - len(cells):
            yield f"And {more:,} more in summary()."
        if names := baselines(model):
            yield f"Baselines: {', '.join(names)}"
    if shares := inclusion_cells(model, run):
        yield from ["", f"Probability of inclusion. {AVERAGED}"]
        yield from _aligned(heads, [(n, [*map(_at_point, row)]) for n, row in shares.items()])
    if freedom := freedom_cells(model, run):
        yield from ["", "Effective degrees of freedom: a straight line has 1"]
        yield from _aligned(heads, [(n, [*map(_at_point, row)]) for n, row in freedom.items()])


def _at_point(number: str) -> tuple[str, str]:
    whole, point, rest = number.partition(".")
    return whole, point + rest


def _aligned(heads: list[str], rows: Sequence[_Line]) -> Iterator[str]:
    """Join cells that come in two halves. Levels that overflow a line go in a further block."""
    rows = [("", [_at_point(head) for head in heads]), *rows]
    names = [name.ljust(max(len(name) for name, _ in rows)) for name, _ in rows]
    block = names
    for column in zip(*(cells for _, cells in rows), strict=True):
        left, right = (max(map(len, halves)) for halves in zip(*column, strict=True))
        if block is not names and len(block[0]) + 2 + left + right > constants.LINE_WIDTH:
            yield from [*map(str.rstrip, block), ""]
            block = names
        texts = [f"{before:>{left}}{after:<{right}}" for before, after in column]
        block = [f"{line}  {text}" for line, text in zip(block, texts, strict=True)]
    yield from map(str.rstrip, block)
