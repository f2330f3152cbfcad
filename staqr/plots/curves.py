"""Effect curves."""

from typing import Any

import numpy as np
import pandas as pd

from staqr.plots import constants, style


def effect_curves(parts: style.TablesWithData, name: str, ax: Any) -> Any:
    """Draw a panel for each titled part: every quantile's curve and band over a rug of the data."""
    axes = style.panels(len(parts), ax, (6.0, 4.0) if len(parts) == 1 else (4.6, 3.6))
    for panel, (title, (table, observed)) in zip(axes, parts.items(), strict=True):
        taus = table["tau"].unique()
        for tau, whole in table.groupby("tau"):
            part = whole if len(parts) == 1 else _reached(whole, observed.iloc[:, 0])
            x = style.placed(panel.xaxis, part.iloc[:, 1])
            colour, opacity = style.colour(tau), min(0.18, 0.6 / len(taus))
            panel.fill_between(x, part["lower"], part["upper"], color=colour, alpha=opacity, lw=0)
            panel.plot(x, part["mean"], color=colour)
        panel.axhline(0, color="0.6", linewidth=0.6, zorder=0)
        rug(panel, observed.iloc[:, 0])
        panel.set_title(title, fontsize="medium")
        style.tidy(panel, style.axis_name(observed.iloc[:, 0]), name)
    style.share_vertical(axes)
    style.legend(axes, taus)
    return style.result(axes)


def _reached(curve: pd.DataFrame, observed: pd.Series) -> pd.DataFrame:
    """Cut a curve to the range of its own data, beyond which its band would swamp the panels."""
    x = curve.iloc[:, 1]
    beyond = (x.shift(-1) < observed.min()) | (x.shift(1) > observed.max())
    return curve[~beyond]


def rug(ax: Any, observed: pd.Series) -> None:
    """Mark the data along the horizontal axis, or evenly spaced order statistics of many."""
    ticks = np.sort(style.placed(ax.xaxis, observed))
    n_ticks = min(len(ticks), constants.MOST_RUG_TICKS)
    ticks = ticks[np.linspace(0, len(ticks) - 1, n_ticks).astype(int)]
    ax.vlines(ticks, 0, 0.025, "0.2", alpha=0.25, linewidth=0.5, transform=ax.get_xaxis_transform())
