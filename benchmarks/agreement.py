"""Expectation propagation against long chains under the same working likelihood."""

import numpy as np
from joblib import Parallel, delayed

from benchmarks.cases import CASES, TAUS
from benchmarks.common import QUIET, main, quietly, show
from staqr.results.prediction.predictor import Predictor


def moments(fit):
    """Return the mean and the standard deviation of each row's fitted quantile."""
    chunks = Predictor.of(fit._model, fit._run, fit._model.rows.frame).chunks()
    return np.hstack([[draws[:, 0].mean(axis=1), draws[:, 0].std(axis=1)] for _, draws in chunks])


def _cell(case, tau):
    fits = [quietly(case.fit, tau=tau, method=m, seed=1, **QUIET) for m in ("ep", "mcmc")]
    (mean, spread), (exact_mean, exact_spread) = map(moments, fits)
    gap, ratio = np.sqrt(np.mean(((mean - exact_mean) / exact_spread) ** 2)), spread / exact_spread
    text = f"{gap:.2f}, {np.median(ratio):.2f}" + "?" * ("Not converged" in str(fits[1]))
    doubted = any(words in str(fits[0]) for words in ("the draws may be off", "Not converged"))
    return f"({text})" if doubted else text


def fitted():
    """RMS gap of fitted means in sd, and median ratio of sd; in brackets if "auto" runs MCMC."""
    cases = {name: load() for name, load in CASES.items()}
    cells = iter(Parallel(-1)(delayed(_cell)(case, tau) for case in cases.values() for tau in TAUS))
    show({"data": name} | {tau: next(cells) for tau in TAUS} for name in cases)


if __name__ == "__main__":
    main(__doc__, fitted)
