"""Effects of two numeric columns."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.ticker import MaxNLocator
from scipy.spatial import KDTree

from staqr.plots import style

_REACH = 0.06  # of each axis; further from all data the surface is only its prior


def surfaces(parts: Mapping[str, pd.DataFrame], observed: pd.DataFrame, name: str, ax: Any) -> Any:
    """Draw the posterior mean where there are data, on one scale that is centred on zero."""
    axes, points = style.panels(len(parts), ax, (4.4, 3.8)), observed.to_numpy(dtype=float)
    tree, shown = KDTree(points / np.ptp(points, axis=0)), []
    for part in parts.values():
        near = tree.query(part.iloc[:, 1:3].to_numpy() / np.ptp(points, axis=0))[0] < _REACH
        shown.append(part["mean"].where(near).set_axis(pd.MultiIndex.from_frame(part.iloc[:, 1:3])))
    reach = max(means.abs().max() for means in shown)
    steps = MaxNLocator(16, symmetric=True).tick_values(-reach, reach)
    for panel, title, means in zip(axes, parts, shown, strict=True):
        grid = means.unstack(0)
        filled = panel.contourf(grid.columns, grid.index, grid, steps, cmap=style.DIVERGING)
        panel.contour(grid.columns, grid.index, grid, steps, colors="0.35", linewidths=0.3)
        panel.set_title(title)
        panel.locator_params(nbins=5)
        style.tidy(panel, *observed.columns)
    axes[0].figure.colorbar(filled, ax=axes, shrink=0.8, label=style.plain(name))
    return style.result(axes)
