"""Coefficients against the quantile level."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from staqr.plots import style


def across_quantiles(
    summary: pd.DataFrame, names: Sequence[str], least_squares: Mapping[str, float], ax: Any
) -> Any:
    """Draw one panel for each coefficient: its mean and its (adjusted) interval by level."""
    axes = style.panels(len(names), ax, (3.4, 2.6), across=4)
    for panel, name in zip(axes, names, strict=True):
        part = summary.xs(name, level="parameter")
        if "adj_lower" in part:
            part = part.assign(lower=part["adj_lower"], upper=part["adj_upper"])
        if name in least_squares:
            line = panel.axhline(least_squares[name], color="#009E73", linestyle="--", linewidth=1)
            if panel is axes[0]:
                panel.legend([line], ["least squares"], frameon=False, fontsize="small")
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
