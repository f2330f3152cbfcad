"""Simulations whose quantiles are known."""

import numpy as np
import pandas as pd
from scipy import stats


def _peak(x):
    return np.sin(2 * (4 * x - 2)) + 2 * np.exp(-(16**2) * (x - 0.5) ** 2)


def _normal(mean, variance):
    return stats.norm(mean, np.sqrt(variance))


# Waldmann et al. (2013), section 2.2: formula, the covariates' upper limits, the response's law.
CURVES = {
    "M1": (
        "y ~ s(x)",
        {"x": 2},
        lambda x: _normal(2 + 5 * np.sin(2 * x / 3), 0.3 + (2 * x - 1) ** 2),
    ),
    "M2": ("y ~ s(x)", {"x": 1}, lambda x: _normal(_peak(x), 0.3 + (2 * x - 1) ** 2)),
    "M3": (
        "y ~ s(x) + s(z)",
        {"x": 3, "z": 3},
        lambda x, z: _normal(5 * np.sin(2 * x / 3) + 1.5 * np.log(z), 1.5 * (x - 1.5) ** 2 + 0.5),
    ),
    "M4": ("y ~ s(x)", {"x": 1}, lambda x: stats.gamma(4, _peak(x), 1.5 * x)),
}


def curve_data(name, seed, rows=500):
    """Return the formula, a data set, a grid over its range, and the law on the grid."""
    formula, limits, law = CURVES[name]
    rng = np.random.default_rng([seed, int(name[1])])
    data = pd.DataFrame({column: rng.uniform(0, high, rows) for column, high in limits.items()})
    grid = pd.DataFrame({c: np.linspace(v.min(), v.max(), 400) for c, v in data.items()})
    if "z" in grid:
        grid["z"] = rng.permutation(grid.z)
    return formula, data.assign(y=law(**data).rvs(random_state=rng)), grid, law(**grid)


# The errors' law, and how their spread grows with x.
ERRORS = {
    "normal": (stats.norm(), 0.0),
    "t(3)": (stats.t(3), 0.0),
    "skewed": (stats.chi2(3), 0.0),
    "heteroscedastic": (stats.norm(), 1.0),
}


def linear_data(name, seed, rows, taus):
    """Return a data set, and the true intercept and slopes of x and z at each level."""
    errors, growth = ERRORS[name]
    rng = np.random.default_rng([seed, rows])
    data = pd.DataFrame({"x": rng.uniform(0, 3, rows), "z": rng.normal(size=rows)})
    data["y"] = 1 + data.x + data.z + (1 + growth * data.x) * errors.rvs(rows, random_state=rng)
    return data, 1 + np.outer(errors.ppf(taus), [1, growth, 0])
