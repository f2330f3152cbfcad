"""Plots of the draws themselves."""

from collections.abc import Mapping
from typing import Any

from staqr.numerics.jit import Array
from staqr.plots import style


def traces(draws: Mapping[str, Array], levels: Mapping[int, float], ax: Any) -> Any:
    """Draw a row for each parameter and a column for each level, with the chains overlaid."""
    axes = style.panels(len(draws) * len(levels), ax, (4.0, 1.7), across=len(levels))
    cells = [(name, position) for name in draws for position in levels]
    for panel, (name, position) in zip(axes, cells, strict=True):
        panel.plot(draws[name][:, :, position].T, linewidth=0.4, alpha=0.6)
        title = f"{style.plain(name)}, {style.tau_label(levels[position])}"
        panel.set_title(title, fontsize="medium")
        style.tidy(panel, "draw" if name == cells[-1][0] else "", "")
    return style.result(axes)
