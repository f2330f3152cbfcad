"""Simulations with known quantiles, and how the default fit does on them."""

import numpy as np
import pandas as pd
from scipy.stats import norm, t

from tests.support import unwarned


def _uniform(rows):
    return lambda rng: pd.DataFrame({"x": rng.random(rows)})


def _cells(*sizes):
    return lambda rng: pd.DataFrame({"g": np.repeat(np.arange(len(sizes)), sizes)})


def _wide(rng):
    return pd.DataFrame(rng.normal(size=(200, 20))).add_prefix("v")


def _bump(x):
    return np.sin(5 * x) + 2 * np.exp(-200 * (x - 0.6) ** 2)


# The right side, the covariates, and the response's quantile function.
DESIGNS = {
    "bump": ("s(x)", _uniform(400), lambda d, u: _bump(d.x) + norm.ppf(u)),
    "funnel and curve": (
        "s(x)",
        _uniform(600),
        lambda d, u: np.cos(7 * d.x) + 0.05 * 50**d.x * norm.ppf(u),
    ),
    "heavy tails": ("s(x)", _uniform(600), lambda d, u: 2 * np.cos(4 * d.x) + t.ppf(u, 2.5)),
    "many columns": (".", _wide, lambda d, u: d.v0 + norm.ppf(u)),
    "small cells": ("C(g)", _cells(150, *[10] * 15), lambda d, u: d.g % 3 + norm.ppf(u)),
    "tiny cells": ("0 + C(g)", _cells(*[4] * 40), lambda d, u: d.g % 3 + norm.ppf(u)),
    "triples": (
        "re(1 | g)",
        lambda rng: _cells(*[3] * 300)(rng).assign(group_effect=rng.normal(size=300).repeat(3)),
        lambda d, u: d.group_effect + 0.7 * norm.ppf(u),
    ),
    "zeros": (
        "C(g)",
        _cells(400, 400),
        lambda d, u: np.maximum(np.log((0.3 + 0.6 * d.g) / (1 - u)), 0),
    ),
    "skewed column": (
        "s(x)",
        lambda rng: pd.DataFrame({"x": rng.exponential(size=400) ** 3}),
        lambda d, u: np.log(d.x + 0.01) + 0.4 * norm.ppf(u),
    ),
}


def performance(name, tau, sets, **options):
    """Return the bands' coverage and median width, and the fit's bias and RMSE, over data sets."""
    right, covariates, quantile = DESIGNS[name]
    scores = []
    for seed in range(sets):
        rng = np.random.default_rng(seed)
        data = covariates(rng)
        truth = np.asarray(quantile(data, np.full(len(data), tau)))
        data["y"] = quantile(data, rng.random(len(data)))
        fit = unwarned(f"y ~ {right}", data, tau=tau, seed=seed, **options)
        error, (lower, upper) = fit.predict()[tau] - truth, (end[tau] for end in fit.credible())
        covered = (lower <= truth) & (truth <= upper)
        scores.append([covered.mean(), (upper - lower).median(), error.mean(), (error**2).mean()])
    means = pd.Series(np.mean(scores, axis=0), ["coverage", "width", "bias", "rmse"])
    return means.mask(means.index == "rmse", means.rmse**0.5)
