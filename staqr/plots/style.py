"""What all plots share: colours, labels and the arrangement of panels."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.lines import Line2D

from staqr.errors import StaqrError

# Blue through dark grey to vermilion, from Okabe and Ito's colour-blind-safe palette.
_QUANTILES = LinearSegmentedColormap.from_list(
    "quantiles", ["#004C8C", "#56B4E9", "#303030", "#E69F00", "#B33A00"]
)
DIVERGING = "RdBu_r"


def colour(tau: float) -> Any:
    """Return a level's colour, the same in every plot."""
    return _QUANTILES(float(tau))


def tau_label(tau: float) -> str:
    """Name a level."""
    return f"\N{GREEK SMALL LETTER TAU} = {tau:g}"


def plain(text: object) -> str:
    """Keep the user's text as text: matplotlib reads what lies between dollars as mathematics."""
    return str(text).replace("$", r"\$")


def legend(ax: Any, taus: Iterable[float]) -> None:
    """Explain the colours; of many levels, an even choice."""
    levels = list(taus)
    levels = levels if len(levels) <= 7 else [levels[(len(levels) - 1) * k // 4] for k in range(5)]
    lines = [Line2D([], [], color=colour(tau), label=tau_label(tau)) for tau in levels]
    ax.legend(handles=lines, frameon=False, fontsize="small")


def tidy(ax: Any, x: object, y: object) -> None:
    """Label the axes and drop the box around them."""
    ax.set(xlabel=plain(x), ylabel=plain(y))
    ax.spines[["top", "right"]].set_visible(False)


def share_vertical(axes: Sequence[Any]) -> None:
    """Give panels the same vertical range."""
    limits = [limit for ax in axes for limit in ax.get_ylim()]
    for ax in axes:
        ax.set_ylim(min(limits), max(limits))


def panels(count: int, ax: Any, size: tuple[float, float], across: int = 3) -> list[Any]:
    """Return the caller's axes, or those of a new figure."""
    if ax is not None:
        given = list(np.ravel(np.array(ax, dtype=object)))
        if len(given) != count:
            raise StaqrError(
                f"This plot has {count} panel(s) but ax holds {len(given)}. Pass one Axes each, "
                "or choose fewer levels or parameters."
            )
        return given
    across = min(count, across)
    down = math.ceil(count / across)
    figure = plt.figure(figsize=(size[0] * across, size[1] * down), layout="constrained")
    return [figure.add_subplot(down, across, k + 1) for k in range(count)]


def result(axes: Sequence[Any]) -> Any:
    """Return the only Axes, or the Figure of several."""
    return axes[0] if len(axes) == 1 else axes[0].get_figure(root=True)


def overview(small: int, curves: int, maps: Sequence[int]) -> tuple[Any, list[list[Any]]]:
    """Stack small panels, curves and rows of maps; return the figure and each section's axes."""
    sections = [(small, 4 if small < 9 else 6, 2.0), (curves, 2 if curves == 4 else 3, 3.3)]
    sections += [(count, 2 if count == 4 else 3, 3.4) for count in maps]
    heights = [math.ceil(count / across) * height for count, across, height in sections if count]
    if not heights:
        raise StaqrError("This model has no coefficients, curves or maps to draw.")
    figure = plt.figure(figsize=(12, sum(heights) + 0.4), layout="constrained")
    parts = iter(figure.subfigures(len(heights), squeeze=False, height_ratios=heights).flat)
    rows: list[list[Any]] = []
    for count, most, _ in sections:
        part, across = next(parts) if count else None, min(max(count, 2), most)
        down = math.ceil(count / most)
        rows.append([part.add_subplot(down, across, k + 1) for k in range(count)] if part else [])
    return figure, rows
