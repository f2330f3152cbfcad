import numpy as np
import pandas as pd
import pytest
from scipy import stats
from staqr.calibration.pilot import run_pilot

import staqr
from staqr.calibration.sparsity import sparsity
from staqr.model.build import Specification, build_model
from staqr.sampler.level import Level
from staqr.sampler.run import Schedule
from tests.support import lattice, quick, toy


def calibrated(formula, data, **options):
    return quick(formula, data, **{"scale": None, "draws": 400, **options})


@pytest.mark.parametrize("law", [stats.norm(), stats.t(3), stats.chi2(3)])
@pytest.mark.parametrize("tau", [0.05, 0.5, 0.9])
def test_the_sparsity_is_the_reciprocal_density(law, tau):
    values = law.ppf((np.arange(20_000) + 0.5) / 20_000)
    assert sparsity(values, tau) * law.pdf(law.ppf(tau)) == pytest.approx(1, abs=0.03)


def test_posterior_spreads_are_the_asymptotic_standard_errors():
    rng, rows = np.random.default_rng(0), 20_000
    x = rng.uniform(0, 3, rows)
    data = pd.DataFrame({"x": x, "y": x + (1 + x) * rng.normal(size=rows)})
    fit = calibrated("y ~ x", data, tau=[0.05, 0.5], draws=1500)
    assert "Scale:    calibrated" in str(fit)
    design = np.column_stack([np.ones(rows), x]) / (1 + x)[:, None]
    for tau in fit.tau:
        factor = tau * (1 - tau) / stats.norm.pdf(stats.norm.ppf(tau)) ** 2
        expected = np.sqrt(factor * np.diag(np.linalg.inv(design.T @ design)))
        np.testing.assert_allclose(fit.summary().sd[tau], expected, rtol=0.2)


def test_the_band_follows_a_spread_that_changes():
    rng = np.random.default_rng(1)
    x = rng.uniform(-1, 1, 2000)
    data = pd.DataFrame({"x": x, "y": np.sin(8 * x) + (0.1 + 2 * x**2) * rng.normal(size=2000)})
    effect = calibrated("y ~ s(x)", data).effect("s(x)").set_index("x")
    width = effect.upper - effect.lower
    assert width[0.7:0.85].mean() > 2.5 * width[-0.1:0.1].mean()


def test_left_out_values_are_those_of_refitting():
    rng = np.random.default_rng(2)
    data = pd.DataFrame({"id": np.arange(600) // 3})
    data["y"] = rng.normal(size=200)[data.id] + rng.normal(size=600)
    model = build_model(Specification("y ~ re(1 | id)", scale=0.5), data)
    pilot = run_pilot(model, Level(0.5, np.ones(600), 0.5), Schedule(1, 1, 1, 1, 0), False)
    held = data.index % 15 == 0
    refitted = quick("y ~ re(1 | id)", data[~held], scale=0.5, draws=500).predict(data[held])[0.5]
    errors = [np.sqrt(np.mean((v[held] - refitted) ** 2)) for v in (pilot.left_out, pilot.fitted)]
    assert errors[0] < errors[1] / 2


@pytest.mark.parametrize(
    "right",
    [
        "1",
        "lasso(x + g) + s(z)",
        "ssvs(.)",
        "alasso(x + z)",
        "x + dpm(1 + z | region)",
        "x + mrf(region) + re(1 | region)",
        "te(x, z, knots=5) + ridge(g)",
        "x + s(z, by=g, knots=6)",
    ],
)
def test_every_term_can_be_calibrated(right):
    data = toy(500)
    fit = calibrated(f"y ~ {right}", data, tau=[0.1, 0.9], maps={"region": lattice(4)}, draws=100)
    np.testing.assert_allclose(fit.calibration().share, [0.1, 0.9], atol=0.05)


ERRORS = {
    "cauchy": lambda rng, rows: rng.standard_cauchy(rows),
    "skewed": lambda rng, rows: rng.exponential(size=rows) ** 2,
    "counts": lambda rng, rows: rng.poisson(2.0, rows),
    "mostly zero": lambda rng, rows: rng.exponential(size=rows) * (rng.random(rows) < 0.3),
}


@pytest.mark.parametrize("kind", ERRORS)
def test_awkward_errors_give_their_quantiles(kind):
    draw, rng = ERRORS[kind], np.random.default_rng(3)
    fit = calibrated("y ~ x + s(z)", toy(1000).assign(y=draw(rng, 1000)), tau=[0.1, 0.5, 0.9])
    low, high = np.quantile(draw(rng, 10**6), [[0.06, 0.44, 0.86], [0.14, 0.56, 0.94]])
    found = fit.predict().median()
    assert ((low - 0.25 <= found) & (found <= high + 0.25)).all(), found


@pytest.mark.parametrize("moves", ["auto", "gibbs"])
def test_the_size_of_a_gross_outlier_does_not_matter(moves):
    data = toy(400)
    mild, gross = (
        calibrated("y ~ x + s(z)", data.assign(y=data.y.mask(data.index == 3, size)), moves=moves)
        for size in (20, 1e9)
    )
    np.testing.assert_allclose(gross.predict(), mild.predict(), atol=0.1)


def test_a_tail_with_too_few_rows_warns_and_still_gives_numbers():
    with pytest.warns(staqr.StaqrWarning, match=r"Fewer than 5 of the 50 rows .* tau = 0.01:"):
        fit = calibrated("y ~ x", toy(50), tau=[0.01, 0.5])
    assert np.isfinite(fit.summary()).all(axis=None)
    assert fit.calibration().share[0.01] <= 0.04


@pytest.mark.parametrize("factor", [1e-6, 1e6])
def test_the_unit_only_scales_the_calibration(factor):
    data = toy()
    plain, scaled = (calibrated("y ~ x + s(z)", data.assign(y=data.y * f)) for f in (1, factor))
    np.testing.assert_allclose(
        scaled.posterior["scale"] / factor, plain.posterior["scale"], rtol=0.1
    )
    np.testing.assert_allclose(scaled.predict() / factor, plain.predict(), atol=0.05)
