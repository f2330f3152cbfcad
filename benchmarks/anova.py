"""How often the tests of anova reject, when they should not and when they should."""

import numpy as np
import pandas as pd

import staqr
from benchmarks.common import QUIET, main, quietly, replicated, show

TAUS = (0.25, 0.5, 0.9)
FORMULA = "y ~ x + g + s(z)"


def _table(seed, rows, size, clustered):
    """Only ``x`` has an effect, also on the spread, unless the others get one of some ``size``."""
    rng = np.random.default_rng(seed)
    units = np.arange(rows) // (10 if clustered else 1)
    x, z = rng.uniform(size=rows), rng.uniform(size=rows)[units]
    g = rng.choice(list("abcd"), rows, p=[0.4, 0.3, 0.2, 0.1])[units]
    noise = (rng.normal(size=rows) + rng.normal(size=rows)[units]) / np.sqrt(2)
    y = x + size * ((g == "b") + np.sin(6 * z) / 2) + (0.4 + 1.2 * x) * noise
    return pd.DataFrame({"y": y, "x": x, "z": z, "g": g, "unit": units})


def _trial(seed, rows, size, clustered):
    options = {"tau": TAUS, "cluster": "unit" if clustered else None, "seed": seed, **QUIET}
    fit = quietly(staqr.fit, FORMULA, _table(seed, rows, size, clustered), **options)
    within, across = fit.anova()["p"].unstack("tau"), fit.anova(across_levels=True)["p"]
    return np.array([*within.loc["g"], *within.loc["s(z)"], *across[["g", "s(z)", "x"]]]) < 0.05


def rejections():
    """Shares of 200 data sets with p < 0.05. The slope of x does change with the level."""
    designs = {
        "1,000 rows": (1000, 0, False),
        "150 clusters of 10": (1500, 0, True),
        "1,000 rows, with effects": (1000, 0.25, False),
    }
    rows = []
    for name, design in designs.items():
        shares = [f"{share:.1%}" for share in replicated(_trial, 200, *design)]
        rows.append(
            {"design": name, "factor": " ".join(shares[:3]), "curve": " ".join(shares[3:6])}
            | dict(zip(["equal factor", "equal curve", "equal x"], shares[6:], strict=True))
        )
    show(rows)


if __name__ == "__main__":
    main(__doc__, rejections)
