"""Shares of responses under the fitted quantiles."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import binom

from staqr.plots import style
from staqr.terms.columns import is_measured


def shares(table: pd.DataFrame, ax: Any) -> Any:
    """Draw each share with the range in which chance would put it 95 times in 100."""
    (ax,) = style.panels(1, ax, (6.0, 4.0))
    taus = table.index.get_level_values("tau")
    low, high = binom.interval(0.95, table["rows"], taus) / table["rows"].to_numpy()
    if table.index.nlevels == 1:
        ax.vlines(taus, 100 * (low - taus), 100 * (high - taus), "0.85", linewidth=8)
        colours = [style.colour(tau) for tau in taus]
        ax.scatter(taus, 100 * (table["share"] - taus), c=colours, zorder=3)
        ax.axhline(0, color="0.5", linewidth=0.8)
        ax.set_xlim(0, 1)
        tau = "\N{GREEK SMALL LETTER TAU}"
        style.tidy(ax, f"{tau} (grey: 95% range by chance)", f"share below, less {tau} (points)")
        return ax
    for tau in taus.unique():
        rows, part, colour = taus == tau, table.loc[tau], style.colour(tau)
        measured = is_measured(part.index)
        x = style.placed(ax.xaxis, part.index) if measured else [*map(style.plain, part.index)]
        ax.fill_between(np.asarray(x), low[rows], high[rows], color=colour, alpha=0.15, linewidth=0)
        ax.plot(np.asarray(x), part["share"], "o-", color=colour, markersize=4)
    ax.set_yticks(taus.unique())
    ax.set_ylim(0, 1)
    style.tidy(ax, table.index.names[1], "share below (shaded: 95% range by chance)")
    return ax
