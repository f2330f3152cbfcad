"""Effects of one numeric column as curves, of labels as points, and of two numbers as surfaces."""

from typing import Any

import numpy as np
import pandas as pd
import shapely
from matplotlib.patches import Polygon
from matplotlib.ticker import MaxNLocator
from scipy.spatial import KDTree

from staqr.numerics.jit import Array
from staqr.plots import constants, style
from staqr.terms.columns import is_measured


def effect_curves(parts: style.TablesWithData, name: str, ax: Any) -> Any:
    """Draw a panel for each titled part: every quantile's curve and band over a rug of the data."""
    axes = style.panels(len(parts), ax, (6.0, 4.0) if len(parts) == 1 else (4.6, 3.6))
    for panel, (title, (table, observed)) in zip(axes, parts.items(), strict=True):
        taus = table["tau"].unique()
        if is_measured(values := observed.iloc[:, 0]):
            _curves(panel, table, values, whole_range=len(parts) == 1)
        else:
            _points(panel, table)
        panel.axhline(0, color="0.6", linewidth=0.6, zorder=0)
        panel.set_title(title, fontsize="medium")
        style.tidy(panel, style.axis_name(observed.iloc[:, 0]), name)
    style.share_vertical(axes)
    style.legend(axes, taus)
    return style.result(axes)


def _curves(ax: Any, table: pd.DataFrame, observed: pd.Series, *, whole_range: bool) -> None:
    for tau, whole in table.groupby("tau"):
        part = whole if whole_range else _reached(whole, observed)
        x = style.placed(ax.xaxis, part.iloc[:, 1])
        colour, opacity = style.colour(tau), min(0.18, 0.6 / table["tau"].nunique())
        ax.fill_between(x, part["lower"], part["upper"], color=colour, alpha=opacity, lw=0)
        ax.plot(x, part["mean"], color=colour)
    _rug(ax, observed)


def _points(ax: Any, table: pd.DataFrame) -> None:
    """Draw each label's quantiles side by side, with their intervals."""
    by_tau = table.groupby("tau")
    for k, (tau, part) in enumerate(by_tau):
        x = np.arange(len(part)) + 0.6 * ((k + 0.5) / len(by_tau) - 0.5)
        ax.vlines(x, part["lower"], part["upper"], color=style.colour(tau), linewidth=1)
        ax.plot(x, part["mean"], "o", color=style.colour(tau), markersize=3)
    labels = [style.plain(label) for label in part.iloc[:, 1]]
    ax.set_xticks(range(len(labels)), labels, rotation=90 if len("".join(labels)) > 30 else 0)


def _reached(curve: pd.DataFrame, observed: pd.Series) -> pd.DataFrame:
    """Cut a curve to the range of its own data, beyond which its band would swamp the panels."""
    x = curve.iloc[:, 1]
    beyond = (x.shift(-1) < observed.min()) | (x.shift(1) > observed.max())
    return curve[~beyond]


def _rug(ax: Any, observed: pd.Series) -> None:
    """Mark the data along the horizontal axis, or evenly spaced order statistics of many."""
    ticks = np.sort(style.placed(ax.xaxis, observed))
    n_ticks = min(len(ticks), constants.MOST_RUG_TICKS)
    ticks = ticks[np.linspace(0, len(ticks) - 1, n_ticks).astype(int)]
    ax.vlines(ticks, 0, 0.025, "0.2", alpha=0.25, linewidth=0.5, transform=ax.get_xaxis_transform())


def surfaces(parts: style.Tables, observed: pd.DataFrame, name: str, ax: Any) -> Any:
    """Draw the posterior mean within the data's convex hull, on one scale centred on zero.

    The scale spans only the values at the data, since those in a gap can be far larger.
    """
    axes, grids = style.panels(len(parts), ax, (4.4, 3.8)), []
    for panel, part in zip(axes, parts.values(), strict=True):
        index = pd.MultiIndex.from_arrays(_placed(panel, part.iloc[:, 1:3]).T)
        grids.append(part["mean"].set_axis(index))
    points = _placed(axes[0], observed)
    spans = np.ptp(points, axis=0)
    hull = shapely.MultiPoint(points / spans).convex_hull.buffer(constants.HULL_MARGIN)
    nearest = [KDTree(np.array([*grid.index]) / spans).query(points / spans)[1] for grid in grids]
    reach = max(grid.iloc[nodes].abs().max() for grid, nodes in zip(grids, nearest, strict=True))
    steps = MaxNLocator(16, symmetric=True).tick_values(-reach, reach)
    thinned = points[:: len(points) // constants.MOST_SURFACE_POINTS + 1]
    for panel, title, means in zip(axes, parts, grids, strict=True):
        grid = means.unstack(0)
        contours = grid.columns, grid.index, grid, steps
        filled = panel.contourf(*contours, cmap=style.DIVERGING, extend="both")
        lines = panel.contour(*contours, colors="0.35", linewidths=0.3)
        outline = Polygon(np.array(hull.exterior.coords) * spans, transform=panel.transData)
        filled.set_clip_path(outline)
        lines.set_clip_path(outline)
        panel.scatter(*thinned.T, 1.5, "0.2", alpha=0.3, lw=0)
        panel.set_title(title)
        if not any(kind.kind == "M" for kind in observed.dtypes):
            panel.locator_params(nbins=5)
        style.tidy(panel, *(style.axis_name(observed[column]) for column in observed))
    axes[0].figure.colorbar(filled, ax=axes, shrink=0.8, label=style.plain(name))
    return style.result(axes)


def _placed(ax: Any, columns: pd.DataFrame) -> Array:
    axes = (ax.xaxis, ax.yaxis)
    return np.column_stack([style.placed(axis, columns.iloc[:, k]) for k, axis in enumerate(axes)])
