"""Maps of a spatial effect."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.patches import Patch

from staqr.numerics.jit import Array
from staqr.plots import style
from staqr.terms.columns import codes_of


def effect_maps(parts: Mapping[str, pd.DataFrame], outlines: Any, name: str, ax: Any) -> Any:
    """Map the posterior mean at each level, on one colour scale that is centred on zero."""
    reach = max(part["mean"].abs().max() for part in parts.values())
    scale = ScalarMappable(Normalize(-reach, reach), style.DIVERGING)
    axes = style.panels(len(parts), ax, (4.4, 3.6))
    for panel, part, regions in _panels(parts, outlines, axes):
        _fill(panel, regions, scale.to_rgba(part["mean"].to_numpy()))
    axes[0].figure.colorbar(scale, ax=axes, shrink=0.7, label=style.plain(name))
    return style.result(axes)


def significance_maps(
    parts: Mapping[str, pd.DataFrame], outlines: Any, name: str, level: float, ax: Any
) -> Any:
    """Map whether each region's interval lies below zero, covers it or lies above it."""
    shades = colormaps[style.DIVERGING]
    colours = np.array([shades(0.12), (0.88, 0.88, 0.88, 1.0), shades(0.88)])
    axes = style.panels(len(parts), ax, (4.4, 3.8))
    for panel, part, regions in _panels(parts, outlines, axes):
        _fill(panel, regions, colours[1 + (part["lower"] > 0) - (part["upper"] < 0)])
    texts = ["below 0", "covers 0", "above 0"]
    axes[min(len(axes), 3) // 2 if len(axes) <= 3 else -1].legend(
        handles=[Patch(color=c, label=text) for c, text in zip(colours, texts, strict=True)],
        title=style.plain(f"{100 * level:g}% interval of {name}"),
        loc="upper center",
        bbox_to_anchor=(0.5, 0.0),
        ncols=3,
        frameon=False,
        fontsize="small",
    )
    return style.result(axes)


def _panels(
    parts: Mapping[str, pd.DataFrame], outlines: Any, axes: list[Any]
) -> Iterator[tuple[Any, Any, Any]]:
    for panel, (title, part) in zip(axes, parts.items(), strict=True):
        panel.set_title(title)
        yield panel, part, outlines.iloc[codes_of(part.iloc[:, 1], outlines.index)]


def _fill(ax: Any, regions: Any, colours: Array) -> None:
    drawn = ~regions.is_empty.to_numpy()
    width = 0.2 if len(regions) < 2000 else 0.0
    regions[drawn].plot(ax=ax, color=colours[drawn], edgecolor="0.55", linewidth=width)
    ax.set_axis_off()
