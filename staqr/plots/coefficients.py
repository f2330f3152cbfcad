"""Coefficients against tau, or at a single quantile."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from staqr.plots import style


def across_quantiles(
    summary: pd.DataFrame, names: Sequence[str], least_squares: Mapping[str, float], ax: Any
) -> Any:
    """Draw one panel for each coefficient: its mean and its (adjusted) interval by quantile."""
    axes = style.panels(len(names), ax, (3.4, 2.6), across=4)
    for panel, name in zip(axes, names, strict=True):
        part = _adjusted(summary).xs(name, level="parameter")
        if name in least_squares:
            line = panel.axhline(least_squares[name], color="#009E73", linestyle="--", linewidth=1)
            if panel is axes[0]:
                style.note(panel, line, "least squares")
        colours = [style.colour(tau) for tau in part.index]
        panel.fill_between(part.index, part["lower"], part["upper"], color="0.9", linewidth=0)
        panel.plot(part.index, part["mean"], color="0.4", linewidth=1)
        panel.vlines(part.index, part["lower"], part["upper"], colours, linewidth=1)
        panel.scatter(part.index, part["mean"], c=colours, s=14, zorder=3)
        panel.axhline(0, color="0.6", linewidth=0.6)
        panel.set_xlim(0, 1)
        panel.set_title(style.plain(name), fontsize="medium")
        style.tidy(panel, "\N{GREEK SMALL LETTER TAU}", "coefficient" if panel is axes[0] else "")
    return style.result(axes)


def forest(summary: pd.DataFrame, names: Sequence[str], ax: Any) -> Any:
    """Draw the coefficients of a single quantile under one another, each with its value."""
    part, tau = _adjusted(summary).droplevel("tau").loc[list(names)], summary.index[0][0]
    ax, heights = style.rows(names, len(names), ax), range(len(names))
    ax.hlines(heights, part["lower"], part["upper"], style.colour(tau), linewidth=1.4)
    ax.scatter(part["mean"], heights, 20, color=style.colour(tau), zorder=3)
    ax.axvline(0, color="0.5", linewidth=0.8)
    # Columns differ in their units, so a small coefficient may be hard to read off.
    for height, mean in zip(heights, part["mean"], strict=True):
        beside = {"transform": ax.get_yaxis_transform(), "va": "center", "color": "0.3"}
        ax.text(1.01, height, f"{float(f'{mean:.3g}'):,g}", fontsize="small", **beside)
    ax.set_xlabel(f"coefficient at {style.tau_label(tau)}")
    return ax


def _adjusted(summary: pd.DataFrame) -> pd.DataFrame:
    if "adj_lower" not in summary:
        return summary
    return summary.assign(lower=summary["adj_lower"], upper=summary["adj_upper"])
