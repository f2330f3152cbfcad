"""Coverage on hard designs, with other terms and responses than curves and lines have."""

import numpy as np
import pandas as pd
from scipy import stats

import staqr
from benchmarks.common import QUIET, main, quietly, replicated, show
from benchmarks.scale import squares

TAUS = [0.1, 0.5, 0.9]


def field(rng):
    """A ridge across a map with crowded and empty regions; skewed errors grow eastwards."""
    chances = rng.dirichlet(np.full(144, 0.7))
    table = pd.DataFrame({"region": rng.choice(144, 1000, p=chances), "x": rng.normal(size=1000)})
    east, north = np.divmod(table.region, 12)
    centre = table.x + 2 * np.exp(-((east - north) ** 2) / 12)
    spread, maps = 0.3 + east / 11, {"region": staqr.read_map(squares(12), contiguity="edge")}
    return (
        "x + mrf(region)",
        table,
        lambda u: centre + spread * stats.gamma.ppf(u, 2),
        {"maps": maps},
    )


def triples(rng):
    """250 groups of three rows, with heavy tails in both the groups and the errors."""
    table = pd.DataFrame({"id": np.arange(750) // 3, "x": rng.random(750)})
    centre = np.sin(4 * table.x) + rng.standard_t(4, 250)[table.id]
    return "s(x) + re(1 | id)", table, lambda u: centre + 0.7 * stats.t.ppf(u, 4), {}


def lasso(rng):
    """Forty correlated columns in 300 rows. Four move the centre, and another the spread."""
    columns = 0.7 * rng.normal(size=(300, 40)) + 0.7 * rng.normal(size=(300, 1))
    columns[:, 4] = rng.uniform(0, 2, 300)
    centre, spread = columns[:, :4] @ [2, -1, 0.5, 0.25], 0.5 + columns[:, 4]
    table = pd.DataFrame(columns).add_prefix("v")
    return "lasso(.)", table, lambda u: centre + spread * stats.logistic.ppf(u), {}


def counts(rng):
    """Overdispersed counts with a mean from 2 to 40, whose true quantile is a staircase."""
    table = pd.DataFrame({"x": rng.random(800)})
    mean = 2 * 20**table.x
    return "s(x)", table, lambda u: stats.nbinom.ppf(u, 3, 3 / (3 + mean)), {}


def censoring(rng):
    """Skewed durations, a third of them cut off at a limit that differs from row to row."""
    table = pd.DataFrame({"x": rng.random(800), "d": rng.integers(0, 2, 800)})
    table["limit"] = rng.uniform(1, 5, 800)
    size = 1 + 2 * table.x**2 + table.d
    options = {"censored": (None, "limit")}
    return "d + s(x)", table, lambda u: size * stats.weibull_min.ppf(u, 2), options


DESIGNS = [field, triples, lasso, counts, censoring]


def _covered(seed, design, method):
    rng = np.random.default_rng([seed, len(design.__name__)])
    right, table, quantile, options = design(rng)
    table = table.assign(y=quantile(rng.random(len(table))))
    options |= {"draws": 400, "chains": 2} if method == "mcmc" else {}
    fit = quietly(
        staqr.fit,
        f"y ~ {right}",
        table,
        tau=TAUS,
        method=method,
        seed=seed,
        **options,
        **QUIET,
    )
    lower, upper = fit.credible()
    truth = np.column_stack([quantile(np.full(len(table), tau)) for tau in TAUS])
    bands = [(lower, upper), (np.floor(lower), np.ceil(upper))]
    return [((low <= truth) & (truth <= high)).mean() for low, high in bands]


def coverage():
    """Coverage of 95% bands for the true quantile at the rows, over 40 data sets."""
    rows = []
    for design in DESIGNS:
        coverages = {m: replicated(_covered, 40, design, m) for m in ("ep", "mcmc")}
        for k, name in enumerate(
            [design.__name__, "counts, rounded outwards"][: 1 + (design is counts)]
        ):
            cells = {
                f"{m} {t}": f"{c:.3f}"
                for m, shares in coverages.items()
                for t, c in zip(TAUS, shares[k], strict=True)
            }
            rows.append({"design": name} | cells)
    show(rows)


if __name__ == "__main__":
    main(__doc__, coverage)
