"""Plots of variable selection."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch

from staqr.plots import constants, style


def inclusion(table: pd.DataFrame, ax: Any) -> Any:
    """Draw the inclusion probabilities of the most probable predictors at every quantile."""
    order = np.argsort(-table.mean(axis=1).to_numpy(), kind="stable")
    shown = table.iloc[order[: constants.MOST_PREDICTORS]]
    ax = style.rows(shown.index, len(table), ax)
    for tau, values in shown.items():
        ax.plot(values, range(len(shown)), "o", color=style.colour(tau), clip_on=False, alpha=0.85)
    ax.axvline(0.5, color="0.5", linestyle="--", linewidth=0.8)
    ax.set_xlim(0, 1)
    ax.set_xlabel("probability of inclusion")
    style.legend([ax], table.columns)
    return ax


def models(top: pd.DataFrame, order: pd.Index, tau: float, ax: Any) -> Any:
    """Draw a column for each model, marking its predictors."""
    used = [name for name in order if any(name in model for model in top["predictors"])]
    shown = used[: constants.MOST_PREDICTORS] or list(order[:1])
    ax = style.rows(shown, len(used), ax)
    marks = [[name in model for model in top["predictors"]] for name in shown]
    edges = np.arange(len(top) + 1) - 0.5, np.arange(len(shown) + 1) - 0.5
    colours = ListedColormap(["0.93", style.colour(tau)])
    ax.pcolormesh(*edges, marks, cmap=colours, vmin=0, vmax=1, edgecolor="white", linewidth=1)
    ax.set_xticks(range(len(top)), [f"{value:.2f}" for value in top["probability"]], size="small")
    ax.set(xlabel="posterior probability of the model", title=style.tau_label(tau))
    ax.grid(False)
    style.key([ax], [Patch(color=colours(k), label=t) for k, t in ((1, "in"), (0, "out"))])
    return ax


def intervals(summary: pd.DataFrame, ax: Any) -> Any:
    """Draw each coefficient's interval at every quantile, filled if it leaves out zero."""
    strength = (summary["mean"].abs() / summary["sd"]).fillna(0).groupby("parameter").max()
    names = strength.sort_values(ascending=False).index[: constants.MOST_PREDICTORS]
    ax = style.rows(names, len(strength), ax)
    taus = summary.index.unique("tau")
    for k, tau in enumerate(taus):
        part, colour = summary.loc[tau].loc[names], style.colour(tau)
        heights = np.arange(len(names)) + 0.7 * ((k + 0.5) / len(taus) - 0.5)
        chosen = (part["lower"] > 0) | (part["upper"] < 0)
        ax.hlines(heights, part["lower"], part["upper"], colour, linewidth=1)
        faces = [colour if value else "white" for value in chosen]
        ax.scatter(part["mean"], heights, 16, facecolors=faces, edgecolors=[colour], zorder=3)
    ax.axvline(0, color="0.5", linewidth=0.8)
    ax.set_xlabel("coefficient (filled: the interval leaves out zero)")
    style.legend([ax], taus)
    return ax
