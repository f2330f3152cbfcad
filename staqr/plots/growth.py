"""Curves over time: of the population, of individuals and of clusters."""

from collections.abc import Mapping
from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd

from staqr.numerics.jit import Array
from staqr.plots import style

_COLOURS = ["#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#999933", "#882255"]
MOST_CLUSTERS = len(_COLOURS)


def population(curves: pd.DataFrame, bounds: Array, observed: pd.Series, ax: Any) -> Any:
    """Draw each level's curve and band over a sample of the observations."""
    (ax,) = style.panels(1, ax, (6.5, 4.2))
    sample = observed.sample(min(len(observed), 4000), random_state=0)
    ax.scatter(sample.index, sample, s=3, color="0.75", linewidth=0)
    for k, (tau, curve) in enumerate(curves.items()):
        ax.fill_between(curves.index, *bounds[:, :, k], color=style.colour(tau), alpha=0.2, lw=0)
        ax.plot(curves.index, curve, color=style.colour(tau))
    style.legend(ax, curves.columns)
    style.tidy(ax, curves.index.name, observed.name)
    return ax


def individuals(
    times: Array,
    panels: Mapping[float, tuple[Array, Array]],
    visits: Mapping[str, pd.Series],
    ax: Any,
) -> Any:
    """Draw a panel for each level: the population solid, individuals dashed among their visits."""
    axes = style.panels(len(panels), ax, (4.6, 3.8))
    for panel, (tau, (overall, curves)) in zip(axes, panels.items(), strict=True):
        panel.plot(times, overall, color="black", linewidth=2, label="population")
        for (name, seen), curve, colour in zip(visits.items(), curves, cycle(_COLOURS)):
            panel.plot(times, curve, "--", color=colour, label=style.plain(name))
            panel.scatter(seen.index, seen, marker="^", s=22, color=colour)
            style.tidy(panel, seen.index.name, seen.name)
        panel.set_title(style.tau_label(tau))
    style.share_vertical(axes)
    axes[0].legend(frameon=False, fontsize="small")
    return style.result(axes)


def clusters(
    curves: pd.DataFrame, seen: pd.DataFrame, sizes: pd.Series, outcome: str, tau: float, ax: Any
) -> Any:
    """Draw members' curves faintly and their mean boldly, each only over the times ``seen``."""
    (ax,) = style.panels(1, ax, (6.5, 4.2))
    for cluster, members in curves.groupby(level=0):
        colour, name = _COLOURS[cluster - 1], f"cluster {cluster} ({sizes[cluster]:,})"
        shown = seen[seen.index == cluster].to_numpy()
        mean = members.mean().where(shown.any(axis=0))
        ax.plot(
            curves.columns,
            np.where(shown, members, np.nan).T,
            color=colour,
            linewidth=0.5,
            alpha=0.3,
        )
        ax.plot(curves.columns, mean, color=colour, linewidth=2.5, label=name, zorder=3)
    more = f", the {MOST_CLUSTERS} largest of {len(sizes)}" if len(sizes) > MOST_CLUSTERS else ""
    ax.set_title(style.tau_label(tau) + more)
    ax.legend(frameon=False, fontsize="small")
    style.tidy(ax, curves.columns.name, outcome)
    return ax
