"""Maps of a spatial effect or of a quantile. Regions without fitted rows are hatched."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import shapely
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.collections import PathCollection
from matplotlib.colors import Normalize
from matplotlib.patches import Patch
from matplotlib.path import Path

from staqr.numerics.jit import Array
from staqr.plots import constants, style
from staqr.terms.columns import codes_of


def effect_maps(parts: style.Tables, outlines: Any, seen: pd.Series, name: str, ax: Any) -> Any:
    """Map the posterior mean at each quantile, on one colour scale that is centred on zero."""
    reach = max(part["mean"].abs().max() for part in parts.values())
    scale = ScalarMappable(Normalize(-reach, reach), style.DIVERGING)
    axes = style.panels(len(parts), ax, (4.4, 3.6))
    for panel, part, regions in _panels(parts, outlines, axes):
        _fill(panel, regions, seen, scale.to_rgba(part["mean"].to_numpy()))
    axes[0].figure.colorbar(scale, ax=axes, shrink=0.7, label=style.plain(name))
    return style.result(axes)


def quantile_maps(
    parts: style.Tables, outlines: Any, seen: pd.Series, name: str, ax: Any
) -> list[Any]:
    """Map each quantile on a colour scale of its own."""
    axes = style.panels(len(parts), ax, (4.4, 3.6))
    for panel, part, regions in _panels(parts, outlines, axes):
        scale = ScalarMappable(Normalize(part["mean"].min(), part["mean"].max()), style.SEQUENTIAL)
        _fill(panel, regions, seen, scale.to_rgba(part["mean"].to_numpy()))
        bar = panel.figure.colorbar(scale, ax=panel, shrink=0.7, label=style.plain(name))
        style.thousands(bar.ax.yaxis, part["mean"])
    return axes


def significance_maps(
    parts: style.Tables, outlines: Any, seen: pd.Series, name: str, probability: float, ax: Any
) -> Any:
    """Map whether each region's interval lies below zero, covers it or lies above it."""
    shades = colormaps[style.DIVERGING]
    colours = np.array([shades(0.12), (0.88, 0.88, 0.88, 1.0), shades(0.88)])
    axes = style.panels(len(parts), ax, (4.4, 3.8))
    for panel, part, regions in _panels(parts, outlines, axes):
        _fill(panel, regions, seen, colours[1 + (part["lower"] > 0) - (part["upper"] < 0)])
    texts = ["below 0", "covers 0", "above 0"]
    in_a_row = len({round(panel.get_position().y1, 3) for panel in axes}) == 1
    handles = [Patch(color=c, label=text) for c, text in zip(colours, texts, strict=True)]
    title = style.plain(f"{100 * probability:g}% interval of {name}")
    below = {"loc": "upper center", "bbox_to_anchor": (0.5, -0.03), "ncols": 3}
    panel = axes[len(axes) // 2 if in_a_row else -1]
    if ax is None:  # the figure's own legend gets room, where a panel's would push out the titles
        panel, below = axes[0].figure, {"loc": "outside lower center", "ncols": 3}
    panel.legend(handles=handles, title=title, frameon=False, fontsize="small", **below)
    return style.result(axes)


def _panels(parts: style.Tables, outlines: Any, axes: list[Any]) -> Iterator[tuple[Any, Any, Any]]:
    for panel, (title, part) in zip(axes, parts.items(), strict=True):
        panel.set_title(title)
        yield panel, part, outlines.iloc[codes_of(part.iloc[:, 1], outlines.index)]


def _fill(ax: Any, regions: Any, seen: pd.Series, colours: Array) -> None:
    """Draw the polygons. ``GeoSeries.plot`` would render the whole figure again for each map."""
    drawn, empty = ~regions.is_empty.to_numpy(), np.ones(len(regions), dtype=bool)
    empty[[code for code in codes_of(seen.drop_duplicates(), regions.index) if code >= 0]] = False
    paths = np.array([_path(shape) for shape in shapely.orient_polygons(regions[drawn].array)])
    width = 0.2 if len(regions) < constants.BORDERLESS_REGIONS else 0.0
    edges: dict[str, Any] = {"edgecolor": "0.55", "linewidth": width}
    ax.add_collection(PathCollection(list(paths), facecolor=colours[drawn], **edges))
    if len(hatched := paths[empty[drawn]]):
        lines: dict[str, Any] = {"edgecolor": "0.3", "hatch": "//////", "hatch_linewidth": 0.4}
        ax.add_collection(PathCollection(list(hatched), facecolor="none", linewidth=0, **lines))
        corner = {"transform": ax.transAxes, "fontsize": "x-small", "color": "0.3", "va": "top"}
        ax.text(0, 0.02, "hatched: no data", **corner)
    geographic = regions.crs is not None and regions.crs.is_geographic
    ax.set_aspect(1 / np.cos(np.radians(regions.total_bounds[1::2].mean())) if geographic else 1)
    ax.autoscale_view()
    ax.set_axis_off()


def _path(shape: Any) -> Path:
    rings = shapely.get_rings(shapely.get_parts(shape))
    return Path.make_compound_path(*(Path(shapely.get_coordinates(r), closed=True) for r in rings))
