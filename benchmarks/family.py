"""The further terms and the censored response, under the default scale."""

import numpy as np
import pandas as pd
from scipy.stats import norm

import staqr
from benchmarks.common import QUIET, main, quietly, replicated, show, timed
from benchmarks.scale import squares

TAUS = [0.1, 0.5]
_RIDGE = " + ".join(f"v{k}" for k in range(20))
# The right side, the true mean, and further options. Errors are normal with sd 0.5.
CASES = {
    "numeric `by=`": ("s(x, by=u)", "u * sin(5 * x)", {}),
    "factor `by=`": ("g + s(x, by=g)", "g * sin(5 * x) + x ** 2", {}),
    "`mrf(r, by=u)`": ("mrf(r, by=u)", "u * field", {}),
    "cyclic": ("s(x, cyclic=(0, 1))", "sin(6.2831853 * x) + cos(12.5663706 * x) / 2", {}),
    "`te`": ("te(x, z, knots=8)", "sin(4 * x) * cos(3 * z)", {}),
    "`mrf` + `re`": ("mrf(r) + re(1 | r)", "field + own", {}),
    "`ridge`": (f"ridge({_RIDGE})", "many", {}),
    "30% censored above": ("u", "u", {"censored": (None, norm.ppf(0.7) * 1.25**0.5)}),
    "30% censored below": ("u", "u", {"censored": (norm.ppf(0.3) * 1.25**0.5, None)}),
}


def _simulated(seed, mean):
    rng, rows = np.random.default_rng(seed), 600
    table = pd.DataFrame(rng.normal(size=(rows, 20))).add_prefix("v")
    table["many"] = table @ rng.normal(0, 0.2, 20)
    table = table.assign(x=rng.random(rows), z=rng.random(rows), u=rng.normal(size=rows))
    table = table.assign(g=rng.random(rows) < 0.5, r=rng.integers(0, 36, rows))
    table["field"] = np.sin(table.r // 6 / 2) * np.cos(table.r % 6 / 2)
    table["own"] = rng.normal(0, 0.3, 36)[table.r]
    table["truth"] = table.eval(mean, engine="python")
    return table.assign(y=table.truth + rng.normal(0, 0.5, rows))


def _covered(seed, name):
    right, mean, options = CASES[name]
    table, maps = _simulated(seed, mean), {"r": squares(6)}
    fit = quietly(
        staqr.fit, f"y ~ {right}", table, tau=TAUS, maps=maps, seed=seed, **options, **QUIET
    )
    truth, (lower, upper) = table[["truth"]].to_numpy() + 0.5 * norm.ppf(TAUS), fit.credible()
    return ((lower < truth) & (truth < upper)).mean()


def coverage():
    """Coverage of 95% bands for the true quantile at the rows: 600 rows, 60 data sets."""
    coverages = {name: replicated(_covered, 60, name) for name in CASES}
    show(
        {"case": name, **{t: f"{c:.3f}" for t, c in zip(TAUS, v, strict=True)}}
        for name, v in coverages.items()
    )


def _slopes(seed):
    table, limits = _simulated(seed, "u"), CASES["30% censored above"][2]["censored"]
    table["y"] = table.y.clip(*limits)
    fits = [
        quietly(staqr.fit, "y ~ u", table, censored=c, seed=seed, **QUIET) for c in (limits, None)
    ]
    return [fit.summary().loc[(0.5, "u"), "mean"] for fit in fits]


def slope():
    """The median's slope, truly 1, with 30% of responses top-coded: mean over 60 data sets."""
    aware, naive = replicated(_slopes, 60)
    show([{"with `censored=`": f"{aware:.3f}", "without": f"{naive:.3f}"}])


def surface():
    """Lucas County at the median: a surface against the field, by 5-fold cross-validation."""
    sales, cells = staqr.datasets.lucas_county()
    sales, rows = sales[sales.sale_year > sales.year_built], []
    options = {"maps": {"cell": cells}, "seed": 1, "progress": False}
    for term in ("te(x, y)", "te(x, y, knots=25)", "mrf(cell)"):
        formula = f"log(price) ~ C(sale_year) + baths + s(living_area) + s(year_built) + {term}"
        seconds = timed(quietly, staqr.fit, formula, sales, **options)[1]
        loss = quietly(staqr.cross_validate, formula, sales, folds=5, **options).scores.loss.item()
        rows.append({"term": f"`{term}`", "check loss": f"{loss:.4f}", "fit": f"{seconds:.1f} s"})
    show(rows)


if __name__ == "__main__":
    main(__doc__, coverage, slope, surface)
