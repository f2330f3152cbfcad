"""Effect curves."""

from typing import Any

import numpy as np
import pandas as pd

from staqr.plots import style

_MOST_TICKS = 1000


def effect_curves(table: pd.DataFrame, observed: pd.Series, name: str, ax: Any) -> Any:
    """Draw each level's curve and band over a rug of the data."""
    (ax,) = style.panels(1, ax, (6.0, 4.0))
    taus = table["tau"].unique()
    for tau, part in table.groupby("tau"):
        x, colour = part.iloc[:, 1], style.colour(tau)
        opacity = min(0.18, 0.6 / len(taus))
        ax.fill_between(x, part["lower"], part["upper"], color=colour, alpha=opacity, linewidth=0)
        ax.plot(x, part["mean"], color=colour)
    ax.axhline(0, color="0.6", linewidth=0.6, zorder=0)
    rug(ax, observed)
    style.legend(ax, taus)
    style.tidy(ax, observed.name, name)
    return ax


def rug(ax: Any, observed: pd.Series) -> None:
    """Mark the data along the horizontal axis; of many, evenly spaced quantiles."""
    ticks = np.sort(observed.to_numpy(dtype=float))
    ticks = ticks[np.linspace(0, len(ticks) - 1, min(len(ticks), _MOST_TICKS)).astype(int)]
    ax.vlines(ticks, 0, 0.025, "0.2", alpha=0.25, linewidth=0.5, transform=ax.get_xaxis_transform())
