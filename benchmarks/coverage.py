"""Do the default intervals cover, and do the default quantiles hold on new rows?"""

from functools import partial

import numpy as np
import pandas as pd

import staqr
from benchmarks import truths
from benchmarks.cases import GROWTH
from benchmarks.common import MUNICH, QUIET, data_file, main, munich, quietly, replicated, show

TAUS = [0.05, 0.2, 0.5, 0.8, 0.95]
# One chain is enough for an average over data sets; it changes nothing but the Monte Carlo error.
SHORT = {"chains": 1, "draws": 1000, "warmup": 100}


def _curve(seed, name, scale, taus):
    formula, data, grid, law = truths.curve_data(name, seed)
    options = {"scale": scale, **SHORT} if scale else {}
    fit = quietly(staqr.fit, formula, data, tau=taus, seed=seed, **options, **QUIET)
    truth = np.column_stack([law.ppf(tau) for tau in taus])
    error, (lower, upper) = fit.predict(grid) - truth, fit.credible(grid)
    covered = (lower < truth) & (truth < upper)
    return [covered.mean(), (upper - lower).mean(), (error**2).mean() ** 0.5, error.mean()]


def curves():
    """Coverage of 95% bands along the curve: 100 data sets of 500 rows."""
    calibrated = {name: replicated(_curve, 100, name, None, TAUS) for name in truths.CURVES}
    show(
        {"model": name, **{t: f"{c:.3f}" for t, c in zip(TAUS, v[0], strict=True)}}
        for name, v in calibrated.items()
    )
    rows = []
    for name in ("M1", "M2"):
        estimated = replicated(_curve, 100, name, "estimate", [0.05])
        for scale, values in {"calibrated": calibrated[name], "estimate": estimated}.items():
            figures = zip(["coverage", "width", "RMSE", "bias"], values[:, 0], strict=True)
            rows.append({"tau 0.05": name, "scale": scale, **{k: f"{v:.3f}" for k, v in figures}})
    show(rows)


def _coefficients(seed, name, rows, taus, formula):
    data, truth = truths.linear_data(name, seed, rows, taus)
    data["w"] = np.random.default_rng(seed).random(rows)
    fit = quietly(staqr.fit, formula, data, tau=taus, seed=seed, **QUIET)
    summary = fit.summary().loc[:, ["Intercept", "x", "z"], :].sort_index()
    return ((summary.lower < truth.ravel()) & (truth.ravel() < summary.upper)).to_numpy()


def linear():
    """Coverage of an intercept and two slopes, mean (least to most): 200 data sets."""
    taus, rows = [0.05, 0.5, 0.95], []
    cases = [(name, size, "y ~ x + z") for name in truths.ERRORS for size in (200, 2000)]
    for name, size, formula in [*cases, ("normal", 500, "y ~ x + z + s(w)")]:
        covered = replicated(_coefficients, 200, name, size, taus, formula).reshape(3, 3)
        cells = [f"{c.mean():.3f} ({c.min():.2f} to {c.max():.2f})" for c in covered]
        case = {"errors": name + ", beside a spline" * ("s(" in formula), "rows": size}
        rows.append(case | dict(zip(taus, cells, strict=True)))
    show(rows)


def _held_out(formula, data, folds, taus, scale, **options):
    validate = partial(quietly, staqr.cross_validate, seed=1, progress=False)
    scores = validate(
        formula, data, folds=np.arange(len(data)) % folds, tau=taus, scale=scale, **options
    ).scores
    return {"scale": scale, **{t: f"{r.loss:.5f}, {r.share:.1%}" for t, r in scores.iterrows()}}


def rents():
    """Munich, ten folds by row number: check loss, and share of rents under the prediction."""
    data, maps = munich()
    taus = [0.05, 0.5, 0.95]
    show(
        _held_out(MUNICH, data, 10, taus, scale, maps=maps) for scale in ("calibrated", "estimate")
    )


def visits():
    """Terneuzen, every fifth visit held out in turn: check loss, and share under the prediction."""
    data = pd.read_csv(data_file("terneuzen_growth.csv")).dropna()
    short = {"chains": 1, "draws": 600, "warmup": 300}
    rows = []
    for term, scale in [("re", "calibrated"), ("re", "estimate"), ("dpm", "estimate")]:
        options = {} if scale == "calibrated" else short
        scores = _held_out(GROWTH.format(term), data, 5, [0.05, 0.5, 0.95], scale, **options)
        rows.append({"term": term} | scores)
    show(rows)


if __name__ == "__main__":
    main(__doc__, curves, linear, rents, visits)
