"""Agreement with long runs of other programs."""

import numpy as np
import pandas as pd
import pytest

from staqr import presets
from tests.support import MUNICH, quick, shared

pytestmark = pytest.mark.slow


def test_the_munich_model_agrees_with_bayesx():
    rents, maps = pd.read_csv(shared("data/munich_rent99.csv")), shared("data/munich_districts.bnd")
    options = {"tau": [0.05, 0.5, 0.95], "maps": {"district": maps}, "warmup": 400, "draws": 4000}
    fit = quick(MUNICH, rents, **options)
    fitted = pd.read_csv(shared("reference/munich_fitted.csv")).to_numpy()
    assert np.sqrt(np.mean((fit.predict().to_numpy() - fitted) ** 2, axis=0)).max() < 0.05
    expected = pd.read_csv(shared("reference/munich_parameters.csv"), index_col=[0, 1])
    summary = fit.summary().loc[expected.index]
    assert ((summary["mean"] - expected["mean"]).abs() / expected["sd"]).max() < 0.25


QUIET = {"seed": 1, "jobs": 1, "progress": False}


def table(name, as_is=()):
    """Read a data set and standardise it, except for ``as_is``; not at all if that is None."""
    data = pd.read_csv(shared(f"data/{name}.csv"))
    columns = data.columns.difference(as_is) if as_is is not None else []
    data[columns] = (data[columns] - data[columns].mean()) / data[columns].std()
    return data


def boston():
    return table("boston", ["CMEDV", "CHAS"])


CASES = {
    "boston_mcmcquantreg": lambda tau: presets.mcmcquantreg(
        "CMEDV ~ .", boston(), tau, mcmc=40_000, **QUIET
    ),
    "prostate_bayesqr": lambda tau: presets.bayesqr(
        "lpsa ~ .", table("prostate"), tau, ndraw=20_000, **QUIET
    ),
    "prostate_bayesqr_alasso": lambda tau: presets.bayesqr(
        "lpsa ~ .", table("prostate"), tau, alasso=True, ndraw=20_000, **QUIET
    ),
    "churn_bayesqr": lambda tau: presets.bayesqr(
        "churn ~ 0 + .", table("churn", None), tau, ndraw=20_000, **QUIET
    ),
    "churn_bayesqr_informative": lambda tau: presets.bayesqr(
        "churn ~ 0 + .",
        table("churn", None),
        tau,
        ndraw=40_000,
        prior={"beta0": 10, "V0": 0.1},
        **QUIET,
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_a_preset_matches_its_r_function(case):
    reference = pd.read_csv(shared("reference/linear.csv"), index_col=["tau", "coefficient"])
    assert set(reference.case) == set(CASES)
    expected = reference[reference.case == case]
    summary = CASES[case](expected.index.unique("tau")).summary().loc[expected.index]
    assert np.isfinite(summary[["mean", "sd"]]).all(axis=None)
    # MCMCpack's own run at tau 0.05 on Boston is missing from the reference.
    distance = ((summary["mean"] - expected["mean"]).abs() / expected.sd).max()
    spread = (summary.sd / expected.sd - 1).abs().max()
    print(f"{case}: means within {distance:.3f} sd, sds within {spread:.1%}")
    assert distance < 0.15
    assert spread < 0.10


@pytest.mark.parametrize(("name", "exact"), [("age", 0.225), ("lbph", 0.190), ("gleason", 0.619)])
def test_ssvs_gives_the_inclusion_probabilities_of_quadrature(name, exact):
    options = {"include": "Intercept", "mcmc": 60_000, **QUIET}
    inclusion = presets.ssvsquantreg(f"lpsa ~ {name}", table("prostate"), **options).inclusion()
    print(f"{name}: {inclusion.loc[name, 0.5]:.3f}")
    assert inclusion.loc[name, 0.5] == pytest.approx(exact, abs=0.01)


@pytest.mark.filterwarnings("ignore::staqr.ConvergenceWarning")
def test_the_churn_confusion_matrix_is_the_papers():
    churn = table("churn", None)
    fit = presets.bayesqr("churn ~ 0 + .", churn, np.arange(1, 20) / 20, ndraw=4000, **QUIET)
    matrix = pd.crosstab(churn.churn, fit.predict_proba(churn) > 0.5).to_numpy().ravel()
    print(matrix)
    assert np.abs(matrix - [102, 98, 48, 152]).max() <= 5
