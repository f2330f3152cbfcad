"""Shrinkage and selection on the papers' examples."""

from collections import Counter

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import staqr
from benchmarks.cases import rents_with_dummies
from benchmarks.common import (
    QUIET,
    boston,
    data_file,
    least_ess,
    main,
    quietly,
    show,
    timed,
)
from staqr import presets


def _median_model(replicate, tau, design):
    rng = np.random.default_rng(replicate)
    table = design.assign(y=design.eval("x1 + x2 + x9 + x10") + rng.standard_normal(120))
    fit = quietly(presets.ssvsquantreg, "y ~ .", table, tau, seed=replicate, **QUIET)
    return frozenset(fit.median_model())


def true_model():
    """SSVS finds the true model: 100 replicates of 120 rows (the paper's Table 3 has 89)."""
    values = np.random.default_rng(2013).standard_normal((120, 10))
    design, rows = pd.DataFrame(values, columns=[f"x{k}" for k in range(1, 11)]), []
    for tau in (0.5, 0.9):
        truth = {"x1", "x2", "x9", "x10"} | ({"Intercept"} if tau > 0.5 else set())
        models = Parallel(-1)(delayed(_median_model)(k, tau, design) for k in range(100))
        kinds = Counter(
            "true model" if model == truth else "too large" if model > truth else "misses one"
            for model in models
        )
        rows.append(
            {"tau": tau, **{k: kinds[k] for k in ("true model", "too large", "misses one")}}
        )
    show(rows)


def _split_loss(split, taus):
    table = boston()
    folds, losses = np.random.default_rng(split).permutation(len(table)) % 10, np.zeros(len(taus))
    for fold in range(10):
        train, test = table[folds != fold], table[folds == fold]
        fit = quietly(
            presets.ssvsquantreg, "CMEDV ~ .", train, taus, None, 300, 2000, seed=1, **QUIET
        )
        losses += fit.check_loss(test).to_numpy() / 10
    return losses


def boston_loss():
    """Model-averaged check loss on Boston: 10-fold cross-validation, over 10 random splits."""
    paper = {0.05: 0.306, 0.1: 0.550, 0.25: 1.087, 0.5: 1.576, 0.75: 1.521, 0.9: 1.026, 0.95: 0.670}
    losses = np.array(Parallel(-1)(delayed(_split_loss)(split, list(paper)) for split in range(10)))
    show(
        {
            "tau": tau,
            "staqr (least to most)": f"{ours.mean():.3f} ({ours.min():.3f} to {ours.max():.3f})",
            "Table 7": f"{theirs:.3f}",
            "gap": f"{ours.mean() / theirs - 1:+.1%}",
        }
        for (tau, theirs), ours in zip(paper.items(), losses.T, strict=True)
    )


def wide():
    """SSVS with 1,000 candidates and 200 rows; x0 to x4 have the coefficient 1."""
    rng = np.random.default_rng(1)
    table = pd.DataFrame(rng.standard_normal((200, 1000))).add_prefix("x")
    table = table.assign(y=table.iloc[:, :5].sum(axis=1) + rng.standard_normal(200))
    fit, seconds = timed(staqr.fit, "y ~ ssvs(.)", table, seed=1, progress=False)
    shares = fit.inclusion()[0.5]
    chosen = {"median probability model": " ".join(fit.median_model())}
    extremes = {"least of the five": shares[:5].min(), "most of the rest": shares[5:].max()}
    show([chosen | {k: f"{v:.3f}" for k, v in extremes.items()} | {"call": f"{seconds:.1f} s"}])


def _cosine(replicate, truth, errors):
    rng = np.random.default_rng(replicate)
    table = pd.DataFrame(rng.uniform(-1, 1, (200, 8))).add_prefix("x")
    noise = {"normal": rng.standard_normal(200), "t(3)": rng.standard_t(3, 200)}
    noise["chi-square(3)"] = rng.chisquare(3, 200)
    table = table.assign(y=table @ truth + noise[errors] > 0)
    fit = quietly(presets.binary_lasso, "y ~ .", table, chains=1, draws=4000, seed=1, **QUIET)
    estimate = fit.posterior["lasso"].mean(["chain", "draw", "tau"]).values
    return estimate @ truth / np.linalg.norm(estimate) / np.linalg.norm(truth)


def binary():
    """The binary lasso: mean cosine with the true direction over 20 data sets, and Pima."""
    rows = []
    for truth in ([5, 0, 0, 0, 0, 0, 0, 1], [0.85] * 7 + [1], [3, 1.5, 0, 0, 2, 0, 0, 1]):
        rows.append({"coefficients": " ".join(map(str, truth))})
        for errors in ("normal", "t(3)", "chi-square(3)"):
            cosines = Parallel(-1)(delayed(_cosine)(k, truth, errors) for k in range(20))
            rows[-1][errors] = f"{np.mean(cosines):.3f}"
    show(rows)
    pima = pd.read_csv(data_file("pima.csv"))
    fit = presets.binary_lasso("type ~ .", pima, [0.25, 0.5, 0.75], seed=1, progress=False)
    signs = np.sign(fit.summary()["mean"].unstack("tau")).replace({1: "+", -1: "-"})
    chosen = fit.selected().drop("Intercept")
    show(
        {"tau": tau, "selected": " ".join(signs.loc[n, tau] + n for n in chosen.index[chosen[tau]])}
        for tau in fit.tau
    )


def rent_lasso():
    """Munich with 238 simulated dummies in a lasso, 8 of them with an effect; 3,500 sweeps."""
    case = rents_with_dummies("lasso")
    options = {**case.options, "tau": 0.5, "chains": 1, "warmup": 200, "draws": 3300, "seed": 1}
    fit, seconds = timed(quietly, presets.geoadditive, case.formula, case.rows, **options, **QUIET)
    chosen, draws = fit.selected()[0.5][-238:], fit.posterior.isel(chain=0, tau=0)
    row = {"real ones selected": f"{chosen[:8].sum()} of 8", "others": f"{chosen[8:].sum()} of 230"}
    row["smallest ESS, coefficients"] = f"{least_ess(draws['lasso']):.0f}"
    row["penalty"] = f"{least_ess(draws['lasso.penalty'].values[:, None]):.0f}"
    show([row | {"call": f"{seconds:.1f} s"}])


if __name__ == "__main__":
    main(__doc__, true_model, boston_loss, wide, binary, rent_lasso)
