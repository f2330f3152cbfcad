"""The search for interactions on simulated truths: false alarms, power, coverage and cost."""

import numpy as np
import pandas as pd
from scipy import signal, stats

import staqr
from benchmarks.common import QUIET, main, quietly, replicated, show, timed

TAUS = np.array([0.1, 0.5, 0.9])
TEN = "y ~ " + " + ".join([*(f"s(x{k})" for k in range(8)), "g", "h"])
FOUR = "y ~ s(x0) + s(x1) + s(x2) + g"
SIDE = 8  # of a square map
MAP = {
    k: [j for j in range(SIDE**2) if abs(j // SIDE - k // SIDE) + abs(j % SIDE - k % SIDE) == 1]
    for k in range(SIDE**2)
}


class Design:
    """A table with an additive ``median``, and noise that has a ``spread`` and a ``law``."""

    def __init__(self, seed, rows=1500, correlation=0.3):
        self.rng = rng = np.random.default_rng(seed)
        normal = np.sqrt(correlation) * rng.normal(size=(rows, 1))
        normal = normal + np.sqrt(1 - correlation) * rng.normal(size=(rows, 8))
        self.table = t = pd.DataFrame(stats.norm.cdf(normal)).add_prefix("x")
        t["g"], t["h"] = rng.choice(list("abc"), rows), rng.choice(list("pq"), rows)
        t["unit"], t["region"] = np.arange(rows) // 20, rng.integers(SIDE**2, size=rows)
        self.median = np.sin(5 * t.x0) + 2 * t.x1**2 + t.x2 + 0.5 * (t.g == "a")
        self.spread, self.law, self.noise = 0.5 + 0 * t.x0, stats.norm, rng.normal(size=rows)
        self.formula, self.options, self.pairs = FOUR, {}, []

    def trial(self):
        """Tell whether all true pairs are found, whether any other is, and the bands' coverage."""
        y = self.median + self.spread * self.law.ppf(stats.norm.cdf(self.noise))
        y = np.minimum(y, limit := self.options.get("censored", (None, np.inf))[1])
        if binary := self.options.get("response") == "binary":
            y = 1 * (y > y.median())
        options = {"tau": TAUS, "interactions": "auto", "seed": 1, **self.options, **QUIET}
        fit = quietly(staqr.fit, self.formula, self.table.assign(y=y), **options)
        kept = fit.interactions.query("kept").index
        found = [any(a in term and b in term for term in kept) for a, b in self.pairs]
        truth = np.outer(self.spread, self.law.ppf(TAUS)) + self.median.to_numpy()[:, None]
        lower, upper = fit.credible()
        seen = np.where(truth < limit, 1.0, np.nan)
        covered = np.nanmean(((lower <= truth) & (truth <= upper)) * seen, axis=0)
        return [all(found), len(kept) > sum(found), *(covered * (np.nan if binary else 1))]


def ten_columns(d):
    d.formula = TEN


def a_spread_that_grows_with_two_columns(d):
    d.spread = 0.1 + 0.6 * d.table.x0 + 0.6 * d.table.x1


def heavy_tails(d):
    d.law = stats.t(2)


def skewed_noise(d):
    d.law = stats.lognorm(1)


def a_map_and_random_effects(d):
    d.median += np.sin(d.table.region // SIDE / 2) + d.rng.normal(0, 0.5, 75)[d.table.unit]
    d.formula, d.options = FOUR + " + mrf(region) + (1 | unit)", {"maps": {"region": MAP}}


def clusters_that_share_their_columns(d):
    t, before = d.table, d.table.copy()
    t[["x1", "x2"]] = t.groupby("unit")[["x1", "x2"]].transform("first")
    d.median += 2 * (t.x1**2 - before.x1**2) + t.x2 - before.x2
    d.noise = np.sqrt(0.6) * d.noise + np.sqrt(0.4) * d.rng.normal(size=75)[t.unit]
    d.options = {"cluster": "unit"}


def a_series(d):
    def autoregression(rho):
        return signal.lfilter([np.sqrt(1 - rho**2)], [1, -rho], d.rng.normal(size=1600))[100:]

    t, before = d.table, d.table.copy()
    t["x1"], t["x2"] = (stats.norm.cdf(autoregression(0.95)) for _ in range(2))
    d.median += 2 * (t.x1**2 - before.x1**2) + t.x2 - before.x2
    t["time"], d.noise, d.options = np.arange(1500), autoregression(0.8), {"serial": "time"}


def sampling_weights(d):
    d.table["w"], d.options = d.rng.lognormal(0, 0.8, 1500), {"weights": "w"}


def a_censored_fifth(d):
    d.options = {"censored": (None, 2.3)}


def a_binary_response(d):
    d.options = {"response": "binary"}


def two_among_ten_columns(d):
    t, d.formula, d.pairs = d.table, TEN, [("x0", "x3"), ("x1", "g")]
    d.median += 1.2 * np.sin(4 * t.x0) * (t.x3 - 0.5) + 0.5 * np.cos(4 * t.x1) * (t.g == "b")


def one_in_the_spread_alone(d):
    d.spread, d.pairs = 0.6 + 1.6 * (d.table.x0 - 0.5) * (d.table.x1 - 0.5), [("x0", "x1")]


def a_slope_that_changes_over_the_map(d):
    a_map_and_random_effects(d)
    d.median += (d.table.x2 - 0.5) * (d.table.region % SIDE - 3.5) / 3
    d.pairs = [("x2", "region")]


def random_slopes(d):
    a_map_and_random_effects(d)
    d.median += (d.table.x2 - 0.5) * d.rng.normal(0, 0.8, 75)[d.table.unit]
    d.pairs = [("x2", "unit")]


def _trial(seed, change):
    change(design := Design(seed))
    return design.trial()


def _study(count, *changes):
    for change in changes:
        found, other, *coverage = replicated(_trial, count, change)
        shares = " ".join(f"{share:.3f}" for share in coverage if np.isfinite(share))
        truth = change.__name__.replace("_", " ")
        yield {"truth": truth, "found": f"{found:.0%}", "false": f"{other:.0%}", "coverage": shares}


def additive():
    """Additive truths, 100 data sets each: those with any interaction, and 95% bands' coverage."""
    plain = ten_columns, a_spread_that_grows_with_two_columns, heavy_tails, skewed_noise
    dependent = a_map_and_random_effects, clusters_that_share_their_columns, a_series
    rows = _study(100, *plain, *dependent, sampling_weights, a_censored_fifth, a_binary_response)
    show({name: value for name, value in row.items() if name != "found"} for row in rows)


def interacting():
    """Truths with interactions, 50 data sets each: those with all of them, and with any other."""
    changes = one_in_the_spread_alone, a_slope_that_changes_over_the_map, random_slopes
    show(_study(50, two_among_ten_columns, *changes))


def cost():
    """Seconds for the search and the fit, with two interactions among ten columns or fifty."""
    rows = []
    for n_rows, extra in (2000, 0), (2000, 0), (20_000, 0), (200_000, 0), (2000, 40):
        two_among_ten_columns(d := Design(0, n_rows))
        more = pd.DataFrame(d.rng.uniform(size=(n_rows, extra))).add_prefix("z")
        table = d.table.assign(y=d.median + d.spread * d.noise, **more)
        formula = d.formula + "".join(f" + s({name})" for name in more)
        options = {"tau": TAUS, "interactions": "auto", **QUIET}
        fit, seconds = timed(quietly, staqr.fit, formula, table, **options)
        kept = ", ".join(fit.interactions.query("kept").index)
        rows.append({"rows": n_rows, "columns": 10 + extra, "s": f"{seconds:.1f}", "found": kept})
    show(rows[1:])  # the first run loads the kernels


if __name__ == "__main__":
    main(__doc__, additive, interacting, cost)
