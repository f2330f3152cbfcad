"""Rows that are not independent or not fully seen: groups, lifetimes, clusters and series."""

import os
import time
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import stats
from scipy.signal import lfilter

import staqr
from benchmarks.common import QUIET, main, show

SETS = int(os.environ.get("STAQR_SETS", 100))
GRID = np.linspace(0.05, 0.95, 19)


def _fit(seed, formula, table, **options):
    """Return the fit, its CPU seconds, and whether it warned."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        started = time.process_time()
        fit = staqr.fit(formula, table, seed=seed, **QUIET, **options)
    return fit, time.process_time() - started, bool(caught)


def _against(row, truth):
    """Return an estimate's error, its stated sd, whether it holds the truth, and its width."""
    held = row["lower"] <= truth <= row["upper"]
    return row["mean"] - truth, row["sd"], held, row["upper"] - row["lower"]


def _band(fit, new, truth, tau):
    """Return the same for a curve, on average along it."""
    lower, upper = (bound[tau] for bound in fit.credible(new))
    held, width = ((lower <= truth) & (truth <= upper)).mean(), (upper - lower).mean()
    return np.nan, np.nan, held, width


def _study(trial, *arguments):
    """Return each quantity's results, as (data set, figure)."""
    runs = Parallel(int(os.environ.get("STAQR_JOBS", -1)))(
        delayed(trial)(seed, *arguments) for seed in range(SETS)
    )
    return {name: np.array([run[name] for run in runs], dtype=float) for name in runs[0]}


def _cell(results):
    error, sd, held, _ = results.T
    if np.isnan(error).any():
        return f"{held.mean():.2f}"
    return f"{held.mean():.2f} ({error.mean() / error.std():+.1f}, {sd.mean() / error.std():.2f})"


def _row(name, study):
    cells = {key: _cell(values) for key, values in study.items() if values.ndim > 1}
    means = {key: f"{values.mean():.2f}" for key, values in study.items() if values.ndim == 1}
    return {"design": name} | cells | means


# ---- Groups

PANELS = {  # groups, rows in each, tau, the groups' term, and the errors
    "200 x 20": (200, 20, 0.1, "(1 | id)", stats.norm()),
    "300 x 10": (300, 10, 0.1, "(1 | id)", stats.norm()),
    "400 x 6": (400, 6, 0.1, "(1 | id)", stats.norm()),
    "600 x 4": (600, 4, 0.25, "(1 | id)", stats.norm()),
    "1,000 x 2": (1000, 2, 0.25, "(1 | id)", stats.norm()),
    "200 x 10, slopes, skewed": (200, 10, 0.9, "(1 + x | id)", stats.gamma(4, -2, 0.5)),
    "300 x 8, heavy tails": (300, 8, 0.1, "(1 | id)", stats.t(3)),
    "100 x 8, a factor": (100, 8, 0.1, "C(id)", stats.norm()),
    "200 x 6, a mixture": (200, 6, 0.1, "dpm(1 | id)", stats.norm()),
    "300 x 6, top-coded": (300, 6, 0.1, "(1 | id)", stats.norm()),
    "300 x 6, dropout": (300, 6, 0.1, "(1 | id)", stats.norm()),
}


def _panel(seed, name):
    (n_groups, size, tau, term, errors), rng = PANELS[name], np.random.default_rng(seed)
    ids, x = np.repeat(np.arange(n_groups), size), rng.uniform(0, 2, n_groups * size)
    levels, slopes = rng.normal(size=(2, n_groups))[:, ids]
    noise = (0.5 + 0.5 * x) * errors.rvs(len(x), random_state=rng)
    if "mixture" in name:
        levels = 0.45 * levels + 0.9 * rng.choice([-1, 1], n_groups)[ids]
    y = levels + (1 + 0.5 * slopes * ("x" in term)) * x + noise
    table, options = pd.DataFrame({"id": ids, "x": x, "y": y}), {}
    if "top-coded" in name:
        options = {"censored": (None, 2.5)}
    elif "mixture" in name:  # whose clusters overlap, so that the default would wait long for them
        options = {"method": "ep", "chains": 2, "draws": 250}
    elif "dropout" in name:
        dropout, options = rng.normal(1.5 + 0.5 * x, 1.5), {"event": "seen"}
        table = table.assign(y=np.minimum(y, dropout), seen=y <= dropout)
    fit, seconds, warned = _fit(seed, f"y ~ x + {term}", table, tau=[tau, 0.5], **options)
    summary, (low, middle) = fit.summary().loc[tau], errors.ppf([tau, 0.5])
    results = {
        "slope": _against(summary.loc["x"], 1 + 0.5 * low),
        "difference": _against(fit.compare_levels(tau, 0.5).loc["x"], 0.5 * (middle - low)),
    }
    if "|" in term:
        results["intercept"] = _against(summary.loc["Intercept"], 0.5 * low)
    if (variance := "re(id).variance[Intercept]") in summary.index:
        results["variance"] = _against(summary.loc[variance], 1)
    return results | {"warned": warned, "seconds": seconds}


def groups():
    """Coverage beside group effects; in brackets the bias and the stated sd, over the true sd."""
    show(_row(name, _study(_panel, name)) for name in PANELS)


# ---- Lifetimes


def _lifetimes(seed, rate, tau):
    """Dropout is three times as fast in one arm, and twice as fast at one end of x."""
    rng = np.random.default_rng(seed)
    arm, x = rng.integers(0, 2, 1500), rng.uniform(size=1500)
    dropout = rng.exponential(1 / (rate * (1 + 2 * arm) * (1 + x)))
    noise, quantile = rng.weibull(1.5, 1500), (-np.log(1 - tau)) ** (1 / 1.5)

    def fitted(formula, life):
        table = {"arm": arm, "x": x, "time": np.minimum(life, dropout), "died": life <= dropout}
        return _fit(seed, formula, pd.DataFrame(table), tau=tau, event="died")

    line, seconds, warned = fitted("time ~ arm + x", life := (1 + 0.3 * arm + 0.5 * x) * noise)
    rows, truths = line.summary().loc[tau], {"Intercept": 1, "arm": 0.3, "x": 0.5}
    results = {name: _against(rows.loc[name], size * quantile) for name, size in truths.items()}
    curve = fitted("time ~ arm + s(x)", (1.25 + 0.3 * arm + 0.4 * np.sin(6 * x)) * noise)[0]
    new = pd.DataFrame({"arm": np.arange(len(GRID)) % 2, "x": GRID})
    truth = (1.25 + 0.3 * new.arm + 0.4 * np.sin(6 * new.x)) * quantile
    shares = {"dropout": np.mean(life > dropout), "warned": warned, "seconds": seconds}
    return results | {"curve": _band(curve, new, truth, tau)} | shares


def lifetimes():
    """The same under dropout that depends on the predictors."""
    cases = [(rate, tau) for rate in (0.1, 0.225) for tau in (0.1, 0.25, 0.5, 0.75)]
    show(_row(f"tau {tau}", _study(_lifetimes, rate, tau)) for rate, tau in cases)


# ---- Clusters and series


def _clusters(rng, count=40):
    """Both x and w differ between clusters, and w only between them."""
    unit = np.repeat(np.arange(count), 25)
    x, noise = (rng.normal(size=(2, count))[:, unit] + rng.normal(size=(2, len(unit)))) / 2**0.5
    w = rng.permutation((np.arange(count) + 0.5) / count)[unit]
    return {"unit": unit, "x": x, "w": w}, noise


def _two_ways(rng):
    firm, year = np.indices((50, 30)).reshape(2, -1)
    parts = rng.normal(size=(3, 50))[:, firm] + rng.normal(size=(3, 30))[:, year]
    x, w, noise = (parts + 2**0.5 * rng.normal(size=(3, len(firm)))) / 2
    return {"firm": firm, "year": year, "x": x, "w": stats.norm.cdf(w)}, noise


def _series(rng, rho):
    x, noise = lfilter([np.sqrt(1 - rho**2)], [1, -rho], rng.normal(size=(2, 1000)))[:, 200:]
    return {"x": x, "w": np.arange(800) / 800}, noise


DEPENDENT = {
    "40 clusters": (_clusters, {"cluster": "unit"}),
    "12 clusters": (lambda rng: _clusters(rng, 12), {"cluster": "unit"}),
    "50 x 30, two ways": (_two_ways, {"cluster": ["firm", "year"]}),
    "AR(1) of 0.5": (lambda rng: _series(rng, 0.5), {"serial": "w"}),
    "AR(1) of 0.8": (lambda rng: _series(rng, 0.8), {"serial": "w"}),
}


def _dependent(seed, name, independent):
    (make, options), rng, taus = DEPENDENT[name], np.random.default_rng(seed), [0.25, 0.5]
    columns, noise = make(rng)
    noise = rng.normal(size=len(noise)) if independent else noise
    table = pd.DataFrame(columns).eval("y = x + sin(5 * w) + @noise", local_dict={"noise": noise})
    new, results = pd.DataFrame({"x": 0.0, "w": GRID}), {}
    for suffix, declared in (("", options), (", undeclared", {})):
        fit, seconds, warned = _fit(seed, "y ~ x + s(w)", table, tau=taus, **declared)
        results |= {
            f"slope{suffix}": _against(fit.summary().loc[(0.5, "x")], 1),
            f"difference{suffix}": _against(fit.compare_levels(*taus).loc["x"], 0),
            f"curve{suffix}": _band(fit, new, np.sin(5 * GRID), 0.5),
            f"warned{suffix}": warned,
            f"seconds{suffix}": seconds,
        }
    return results


def dependent():
    """The same with cluster= or serial=, and without."""
    show(_row(name, _study(_dependent, name, False)) for name in DEPENDENT)


def independent():
    """The widths of intervals with those options over the widths without, on independent rows."""
    rows = []
    for name in DEPENDENT:
        study = _study(_dependent, name, True)
        ratios = {
            key: f"{study[key][:, 3].mean() / study[f'{key}, undeclared'][:, 3].mean():.2f}"
            for key in ("slope", "difference", "curve")
        }
        slower = study["seconds"].sum() / study["seconds, undeclared"].sum()
        rows.append({"design": name} | ratios | {"time ratio": f"{slower:.1f}"})
    show(rows)


if __name__ == "__main__":
    main(__doc__, groups, lifetimes, dependent, independent)
