"""Plots of the draws themselves."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from staqr.numerics.jit import Array
from staqr.plots import style


def traces(draws: Mapping[str, Array], taus: Mapping[int, float], ax: Any) -> Any:
    """Draw a row for each parameter and a column for each quantile, with the chains overlaid."""
    axes = style.panels(len(draws) * len(taus), ax, (4.0, 1.7), across=len(taus))
    cells = [(name, position) for name in draws for position in taus]
    for panel, (name, position) in zip(axes, cells, strict=True):
        panel.plot(draws[name][:, :, position].T, linewidth=0.4, alpha=0.6)
        title = f"{style.plain(name)}, {style.tau_label(taus[position])}"
        panel.set_title(title, fontsize="medium")
        style.tidy(panel, "draw" if name == cells[-1][0] else "", "")
    return style.result(axes)


def histograms(draws: Mapping[str, Array], errors: Mapping[str, float], tau: float, ax: Any) -> Any:
    """Draw each parameter's draws, under a normal density with its adjusted error if it has one."""
    axes = style.panels(len(draws), ax, (3.4, 2.6), across=4)
    for panel, (name, values) in zip(axes, draws.items(), strict=True):
        panel.hist(values.ravel(), bins=40, density=True, color=style.colour(tau), alpha=0.45)
        if error := errors.get(name):
            z = np.linspace(-3.5, 3.5, 200)
            density = np.exp(-z * z / 2) / (error * np.sqrt(2 * np.pi))
            (line,) = panel.plot(values.mean() + error * z, density, color="#009E73")
            if panel is axes[0]:
                style.note(panel, line, "adjusted")
        style.tidy(panel, name, f"density at {style.tau_label(tau)}" if panel is axes[0] else "")
    return style.result(axes)
