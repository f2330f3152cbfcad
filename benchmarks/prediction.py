"""Held-out predictions with interactions="auto", beside LightGBM and a quantile forest."""

import importlib
import time
from functools import cache

import numpy as np
import pandas as pd
from scipy.stats import gmean

from benchmarks.cases import LATER_TABLES, POWER, TABLES, TAUS
from benchmarks.common import QUIET, MissingError, main, quietly, show
from staqr.numerics.laplace import check_loss

FIRST_TABLES = TABLES | {"power": POWER}


def _peer(name):
    try:
        return importlib.import_module(name)
    except ImportError:
        raise MissingError(f"{name} is not installed") from None


def _cpu_timed(function, *arguments, **options):
    started = time.process_time()
    return function(*arguments, **options), time.process_time() - started


@cache
def _searched(load):
    """Return a case, its fit with interactions, its held-out quantiles, and their seconds."""

    def predict():
        fit = case.fit(interactions="auto", seed=1, **QUIET)
        return fit, fit.predict(case.held_out).to_numpy()

    case = load()
    (fit, quantiles), seconds = _cpu_timed(quietly, predict)
    return case, fit, quantiles, seconds


def _matrices(case):
    """Return the fitted and the held-out predictors, with dummies. The response comes first."""
    both = pd.get_dummies(pd.concat([case.rows, case.held_out]).iloc[:, 1:], drop_first=True)
    return np.split(both.to_numpy(float), [len(case.rows)])


def _boosted(case):
    """Fit trees of eight leaves at each level, as many as three folds ask for."""
    lightgbm, (fitted, held_out), columns = _peer("lightgbm"), _matrices(case), []
    for tau in TAUS:
        options = {"objective": "quantile", "alpha": tau, "num_leaves": 8, "learning_rate": 0.08}
        options |= {"num_threads": 1, "verbose": -1}
        rows = lightgbm.Dataset(fitted, case.rows.iloc[:, 0].to_numpy(float), free_raw_data=False)
        patience = [lightgbm.early_stopping(30, verbose=False)]
        losses = lightgbm.cv(options, rows, 1500, nfold=3, stratified=False, callbacks=patience)
        booster = lightgbm.train(options, rows, len(losses["valid quantile-mean"]))
        columns.append(booster.predict(held_out))
    return np.sort(np.column_stack(columns))


def losses():
    """Check loss over LightGBM's, by level and as the geometric mean; and the time over its."""
    _peer("lightgbm")
    _searched.__wrapped__(TABLES["wages"])  # which loads the kernels
    for tables in FIRST_TABLES, LATER_TABLES:
        rows, all_ratios = [], []
        for name, load in tables.items():
            case, fit, ours, seconds = _searched(load)
            additive = quietly(lambda c: c.fit(seed=1, **QUIET).predict(c.held_out), case)
            boosted, boosting_seconds = _cpu_timed(_boosted, case)
            responses = case.held_out.iloc[:, [0]].to_numpy()
            without, with_them, theirs = (
                check_loss(responses - np.asarray(quantiles), np.array(TAUS)).mean(axis=0)
                for quantiles in (additive, ours, boosted)
            )
            ratios = gmean(without / theirs), gmean(with_them / theirs), seconds / boosting_seconds
            all_ratios.append(ratios)
            by_level = " ".join(f"{ratio:.2f}" for ratio in with_them / theirs)
            more = {"by level": by_level, "terms": fit.interactions["kept"].sum()}
            rows.append(_row(name, *ratios) | more | {"seconds": f"{seconds:.1f}"})
        show([*rows, _row("geometric mean", *gmean(all_ratios))])


def _row(name, additive, searched, slowness):
    figures = f"{additive:.3f}", f"{searched:.3f}", f"{slowness:.1f}"
    return dict(zip(["table", "additive", "searched", "time"], [name, *figures], strict=True))


def _forest_crps(case):
    """Score 200 trees at 199 levels, with the leaves that do best on a fifth of the rows."""
    regressor = _peer("quantile_forest").RandomForestQuantileRegressor
    (fitted, held_out), levels = _matrices(case), (np.arange(199) + 0.5) / 199
    responses, cut = case.rows.iloc[:, 0].to_numpy(float), len(fitted) * 4 // 5

    def crps(leaf, rows, new, truth):
        settings = {"min_samples_leaf": leaf, "max_samples_leaf": None, "max_features": 0.6}
        forest = regressor(200, **settings, random_state=0).fit(fitted[rows], responses[rows])
        quantiles = forest.predict(new, list(levels), weighted_leaves=True)
        return 2 * check_loss(truth[:, None] - quantiles, levels).mean()

    tuning = slice(cut), fitted[cut:], responses[cut:]
    leaf = min((1, 3, 10, 30), key=lambda leaf: crps(leaf, *tuning))
    return crps(leaf, slice(None), held_out, case.held_out.iloc[:, 0].to_numpy(float))


def distributions():
    """Held-out probabilities: their largest gap from uniform, the 99% interval, and the CRPS."""
    rows, levels = [], np.linspace(0, 1, 201)
    for name, load in (FIRST_TABLES | LATER_TABLES).items():
        case, fit, _, _ = _searched(load)
        distribution = quietly(fit.distribution, case.held_out)
        y = case.held_out.iloc[:, 0].to_numpy(float)
        # A tied response is spread evenly over its step.
        least, most = (distribution.cdf(at).to_numpy() for at in (np.nextafter(y, -np.inf), y))
        widths = np.maximum(most - least, 1e-12)
        shares = np.array([np.clip((level - least) / widths, 0, 1).mean() for level in levels])
        crps = distribution.crps(y).mean()
        rows.append(
            {"table": name, "held out": f"{len(y):,}", "gap": f"{abs(shares - levels).max():.3f}"}
            | {"99% interval": f"{shares[-2] - shares[1]:.1%}", "CRPS": f"{crps:.4g}"}
        )
        try:
            rows[-1]["over the forest's"] = f"{crps / _forest_crps(case):.3f}"
        except MissingError as reason:
            rows[-1]["over the forest's"] = f"not run: {reason}"
    show(rows)


if __name__ == "__main__":
    main(__doc__, losses, distributions)
