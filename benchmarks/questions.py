"""Do contrasts, slopes and differences of levels cover, and do percentiles and centiles hold?"""

import time

import numpy as np
import pandas as pd
from scipy import stats

import staqr
from benchmarks.common import QUIET, main, quietly, replicated, show

TAUS = [0.1, 0.5, 0.55, 0.9]
CENTILES = [0.03, 0.1, 0.25, 0.5, 0.75, 0.9, 0.97]
ERRORS = {"normal": stats.norm(), "skewed": stats.gamma(3, -(3**0.5), 3**-0.5), "t(4)": stats.t(4)}


def _houses(rng, rows):
    return pd.DataFrame(
        {"x": rng.random(rows), "z": rng.random(rows), "g": rng.integers(0, 2, rows)}
    )


def _log_price(d, error):
    """A curve, a factor and a slope, the last two of which widen the distribution too."""
    return 0.3 * (np.sin(4 * d.x) + d.g + d.z + (0.5 + 0.3 * d.g + 0.4 * d.z) * error).to_numpy()


def _intervals(seed, law, rows):
    rng = np.random.default_rng(seed)
    data, new = _houses(rng, rows), _houses(rng, 30).eval("x = 0.05 + 0.9 * x")
    data["y"] = np.exp(_log_price(data, ERRORS[law].rvs(rows, rng)))
    fit = quietly(staqr.fit, "log(y) ~ s(x) + z + g", data, tau=TAUS, seed=seed, **QUIET)
    errors, back = ERRORS[law].ppf(TAUS), {"back_transform": True}

    def truth(d):
        return np.exp([_log_price(d, error) for error in errors])

    def slope(column):
        return (truth(new.assign(**{column: new[column] + 1e-6})) - truth(new)) / 1e-6

    def coefficients(low, high):
        differences = fit.compare_levels(TAUS[low], TAUS[high]).loc[["z", "g"]]
        return differences, 0.3 * np.array([0.4, 0.3]) * (errors[high] - errors[low])

    def quantiles(low, high):
        differences = fit.compare_levels(TAUS[low], TAUS[high], new, **back)
        return differences, truth(new)[high] - truth(new)[low]

    a, b, far = new.assign(g=1), new.assign(g=0), new.assign(x=1 - new.x)
    pairs = {
        "contrast, by row": (fit.contrast(a, b, **back), truth(a) - truth(b)),
        "contrast along the curve": (fit.contrast(far, new, **back), truth(far) - truth(new)),
        "contrast, average ratio": (
            fit.contrast(a, b, average=True, ratio=True, **back),
            (truth(a) / truth(b)).mean(axis=1),
        ),
        "slope of the curve": (fit.slopes("x", new, **back), slope("x")),
        "average slope": (fit.slopes("z", new, average=True, **back), slope("z").mean(axis=1)),
        "coefficients, 0.9 less 0.1": coefficients(0, 3),
        "coefficients, 0.55 less 0.5": coefficients(1, 2),
        "quantiles, 0.9 less 0.1": quantiles(0, 3),
        "quantiles, 0.55 less 0.5": quantiles(1, 2),
    }
    return {
        name: ((estimate.lower < true.ravel()) & (true.ravel() < estimate.upper)).mean()
        for name, (estimate, true) in pairs.items()
    }


def _covered(seed, law, rows):
    return list(_intervals(seed, law, rows).values())


def intervals():
    """Coverage of 95% intervals for log(y) ~ s(x) + z + g: 200 data sets."""
    cases = [("normal", 500), ("normal", 3000), ("skewed", 1000), ("t(4)", 1000)]
    coverages = {f"{law}, {rows:,}": replicated(_covered, 200, law, rows) for law, rows in cases}
    show(
        {"errors, rows": name, **{case: f"{shares[k]:.3f}" for case, shares in coverages.items()}}
        for k, name in enumerate(_intervals(0, *cases[0]))
    )


CURVES = {
    "half a wave": lambda x: np.sin(4 * x),
    "two waves": lambda x: np.sin(12 * x),
    "a narrow peak": lambda x: x + 2 * np.exp(-((16 * (x - 0.5)) ** 2)),
}


def _derivative(seed, name):
    rng, curve, grid = np.random.default_rng(seed), CURVES[name], np.linspace(0.05, 0.95, 30)
    x, truth = rng.random(1000), (curve(grid + 1e-6) - curve(grid)) / 1e-6
    data = {"x": x, "y": curve(x) + 0.7 * rng.standard_normal(1000)}
    slopes = quietly(staqr.fit, "y ~ s(x)", data, seed=seed, **QUIET).slopes("x", {"x": grid})
    return ((slopes.lower < truth) & (truth < slopes.upper)).mean()


def derivatives():
    """Coverage of a curve's slope at each point, for the median of 1,000 rows: 60 data sets."""
    show([{name: f"{replicated(_derivative, 60, name):.3f}" for name in CURVES}])


def _uniformity(seed, law):
    rng = np.random.default_rng(seed)
    data = _houses(rng, 22_000)
    data["y"] = np.exp(_log_price(data, ERRORS[law].rvs(len(data), rng)))
    fit = quietly(staqr.fit, "log(y) ~ s(x) + z + g", data[:2000], tau=CENTILES, seed=seed, **QUIET)
    percentiles = quietly(fit.percentile, data[2000:]).percentile.to_numpy()
    return (percentiles[:, None] < np.arange(1, 100)).mean(axis=0) - np.arange(1, 100) / 100


def percentiles():
    """Held-out percentiles from 2,000 rows at seven levels, against uniform: 20 data sets."""
    gaps = {law: np.abs(replicated(_uniformity, 20, law)).max() for law in ERRORS}
    show([{"": "largest gap", **{law: f"{gap:.4f}" for law, gap in gaps.items()}}])


def children(rng, count, visits, law):
    """Simulate a curve, with an intercept and a slope for each child and noise that grows."""
    who, age = np.repeat(np.arange(count), visits), rng.uniform(0, 4, count * visits)
    start, growth = ERRORS[law].rvs((2, count), rng)[:, who]
    noise = (0.3 + 0.1 * age) * ERRORS[law].rvs(len(age), rng)
    y = 5 * np.sqrt(age + 0.2) + 0.7 * start + 0.3 * growth * age + noise
    return pd.DataFrame({"id": who, "age": age, "y": y})


def _marginal(seed, law, count, visits, method):
    rng = np.random.default_rng(seed)
    data, new = children(rng, count, visits, law), children(rng, 30_000, 1, law)
    options = {"method": method, "seed": seed, "chains": 1, "draws": 300, **QUIET}
    fit = quietly(staqr.fit, "y ~ s(age) + (1 + age | id)", data, tau=CENTILES, **options)
    under = quietly(fit.predict, new, groups="marginal").gt(new.y, axis=0)
    typical = quietly(fit.predict, new, groups="population").gt(new.y, axis=0)
    thirds = under.groupby(pd.cut(new.age, 3), observed=True).mean()
    ages = pd.DataFrame({"age": [0.5, 2.0, 3.5]})
    start, growth, noise = ERRORS[law].rvs((3, 200_000, 1), rng)
    t = ages.age.to_numpy()
    spread = 0.7 * start + 0.3 * growth * t + (0.3 + 0.1 * t) * noise
    truth = 5 * np.sqrt(t + 0.2)[:, None] + np.quantile(spread, CENTILES, axis=0).T
    lower, upper = quietly(fit.credible, ages, groups="marginal")
    covered = ((lower < truth) & (truth < upper)).mean()
    return [under.mean(), typical.mean(), covered, *thirds.to_numpy()]


def marginal():
    """Shares of new children's responses under marginal centiles: 40 data sets."""
    rows = []
    cases = [*((law, 300, 6, "ep") for law in ERRORS), ("skewed", 100, 3, "mcmc")]
    for law, count, visits, method in cases:
        under, typical, covered, *thirds = replicated(_marginal, 40, law, count, visits, method)
        rows.append(
            {
                "effects and noise": law,
                "children, visits": f"{count}, {visits}",
                "method": method,
                "largest gap": f"{np.abs(under - CENTILES).max():.3f}",
                "in a third of the ages": f"{np.abs(np.array(thirds) - CENTILES).max():.3f}",
                "of `population`": f"{np.abs(typical - CENTILES).max():.3f}",
                "coverage of bands": f"{covered.mean():.2f}",
            }
        )
    show(rows)


SHAPES = {
    "flat, then rising": (lambda x: 4 * np.maximum(x - 0.6, 0), "increasing"),
    "a step": (lambda x: np.tanh(12 * (x - 0.5)), "increasing"),
    "a logarithm": (lambda x: np.log(x + 0.05), "increasing"),
    "a parabola": (lambda x: 4 * (x - 0.4) ** 2, "convex"),
}


def _shaped(seed, name, rows):
    (curve, shape), rng = SHAPES[name], np.random.default_rng(seed)
    x, grid = rng.random(rows), pd.DataFrame({"x": np.linspace(0.02, 0.98, 49)})
    data = pd.DataFrame({"x": x, "y": curve(x) + 0.5 * rng.standard_normal(rows)})
    truth, measures = curve(grid.to_numpy()) + 0.5 * stats.norm.ppf([0.5, 0.9]), []
    for formula in ("y ~ s(x)", f"y ~ s(x, shape='{shape}')"):
        started = time.process_time()
        fit = quietly(staqr.fit, formula, data, tau=[0.5, 0.9], seed=seed, **QUIET)
        seconds, (lower, upper) = time.process_time() - started, quietly(fit.credible, grid)
        error = np.mean((quietly(fit.predict, grid) - truth) ** 2, axis=None)
        covered = np.mean((lower < truth) & (truth < upper), axis=None)
        measures.append([error, covered, "Converged" in str(fit), seconds])
    return measures


def shapes():
    """The shaped spline against the free one, at the levels 0.5 and 0.9."""
    rows = []
    size, count = 500, 12
    for name in SHAPES:
        free, shaped = replicated(_shaped, count, name, size)
        rows.append(
            {
                "truth": name,
                "rows, data sets": f"{size:,}, {count}",
                "RMSE over the free one's": f"{(shaped[0] / free[0]) ** 0.5:.2f}",
                "coverage (free)": f"{shaped[1]:.2f} ({free[1]:.2f})",
                "converged": f"{shaped[2]:.0%}",
                "CPU seconds": f"{shaped[3]:.0f}",
            }
        )
    show(rows)


if __name__ == "__main__":
    main(__doc__, intervals, derivatives, percentiles, marginal, shapes)
