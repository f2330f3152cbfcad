"""Which method runs, and that a fit is the same kind of thing under either."""

import itertools

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import staqr
from staqr import ConvergenceWarning, StaqrError, StaqrWarning
from staqr.calibration import scale
from staqr.cli import main
from staqr.propagation import iteration
from staqr.sklearn import QuantileRegressor
from tests.support import default, lattice, toy, tuned, unwarned

DATA = toy(300)
ZEROS = DATA.assign(y=np.maximum(np.random.default_rng(5).normal(size=300), 0))
SPIKE = ZEROS.assign(y=ZEROS.y.mask(ZEROS.index < 6, -1.0 - ZEROS.index))  # zero is no edge here
GROUPED = "y ~ x + mrf(region)"


@pytest.mark.parametrize(
    ("right", "options", "method"),
    [
        ("x + s(z) + mrf(region) + re(1 | g)", {"chains": 2}, "ep"),
        ("ridge(x + z)", {}, "ep"),
        ("x", {"method": "mcmc"}, "mcmc"),
        ("lasso(x + z)", {}, "ep"),
        ("x", {"scale": "estimate"}, "mcmc"),
        ("x", {"scale": 1}, "mcmc"),
        ("x", {"draws": 1000}, "mcmc"),
        ("x", {"warmup": 100}, "mcmc"),
        ("x", {"thin": 3}, "mcmc"),
        ("x", {"moves": "gibbs"}, "mcmc"),
        ("x", {"method": "ep", "draws": 50}, "ep"),
    ],
)
def test_the_method_is_chosen_and_printed(right, options, method):
    fit = unwarned(f"y ~ {right}", DATA, maps={"region": lattice(4)}, **options)
    assert fit.methods.to_dict() == {0.5: method}
    assert {"ep": "Method:   expectation propagation", "mcmc": "Method:   MCMC"}[method] in str(fit)


@pytest.mark.slow
def test_a_checkpoint_asks_for_chains_and_is_continued(tmp_path):
    first, again = (default("y ~ x + s(z)", DATA, checkpoint=tmp_path / "run.npz") for _ in "12")
    assert first.methods.item() == "mcmc"
    xr.testing.assert_identical(first.posterior, again.posterior)
    plain = default("y ~ x + s(z)", DATA, method="mcmc")
    xr.testing.assert_identical(first.posterior, plain.posterior)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x", {"scale": "estimate"}, "an estimated scale"),
        ("y ~ x", {"checkpoint": "unused.npz"}, "no chains for a checkpoint"),
        ("y ~ x", {"method": "vi"}, "method must be"),
    ],
)
def test_what_propagation_cannot_fit_is_refused(formula, options, message):
    with pytest.raises(StaqrError, match=message):
        default(formula, DATA, **{"method": "ep", **options})


def test_a_quantile_in_an_atom_needs_no_chains():
    fit = default("y ~ x + s(z)", ZEROS, tau=0.2)
    assert fit.methods.item() == "ep"
    np.testing.assert_allclose(fit.credible(), 0, atol=0.01)
    with pytest.warns(StaqrWarning, match="tau = 0.2 the quantile sits on a value that many"):
        default("y ~ x + s(z)", SPIKE, tau=0.2)


def test_a_tail_with_few_rows_in_each_group_gets_chains():
    fit = unwarned(GROUPED, DATA, tau=[0.02, 0.5], maps={"region": lattice(4)})
    assert fit.methods.to_dict() == {0.02: "mcmc", 0.5: "ep"}
    assert "hardly a row beyond the quantile, so MCMC was used" in str(fit)
    with pytest.warns(StaqrWarning, match="so the draws may be off"):
        default(GROUPED, DATA, tau=0.02, maps={"region": lattice(4)}, method="ep")


@tuned(propagation={"tolerance": 0.0})
def test_a_level_that_does_not_come_to_rest_gets_chains_or_a_warning():
    assert "did not converge, so MCMC was used" in str(default("y ~ x", DATA))
    with pytest.warns(ConvergenceWarning, match="did not come to rest at tau = 0.5"):
        assert "Not converged" in str(default("y ~ x", DATA, method="ep"))


def test_sites_that_are_far_from_rest_spoil_the_calibration_of_chains_too(monkeypatch):
    monkeypatch.setattr(iteration.Propagation, "settle", lambda sites, _: sites.rescale(1.0))
    with pytest.warns(StaqrWarning, match="the calibration did not settle"):
        assert default("y ~ x", DATA).methods.item() == "mcmc"


def test_a_scale_that_is_far_from_its_target_is_reported(monkeypatch):
    sparsity, calls = scale.pooled_sparsity, itertools.count()
    monkeypatch.setattr(
        scale, "pooled_sparsity", lambda *a: sparsity(*a) * 1e3 ** (next(calls) % 2)
    )
    with pytest.warns(StaqrWarning, match="the calibration did not settle"):
        default("y ~ x", DATA)


@pytest.mark.slow
@pytest.mark.parametrize("right", ["x + s(z, tension=True)", "te(x, z, knots=5)"])
def test_chains_converge_soon_in_an_atom(right):
    fit = default(f"y ~ {right}", ZEROS, tau=0.1, method="mcmc")
    assert fit._run.length * fit._run.thins[0] < 3000
    np.testing.assert_allclose(fit.predict(), 0, atol=0.02)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::staqr.ConvergenceWarning")
@pytest.mark.parametrize("low", [0.2, 0.04], ids=["ep", "mixed"])
def test_the_fit_does_all_that_one_from_chains_does(low, tmp_path):
    data, formula = DATA, f"{GROUPED} + s(z, knots=6) + re(1 | g)"
    fit = unwarned(formula, data, tau=[low, 0.8], maps={"region": lattice(4)})
    assert (fit.methods[low] == "mcmc") == (low < 0.1)
    before = fit.posterior.copy(deep=True)
    fit.save(tmp_path / "fit.nc")
    loaded = staqr.load(tmp_path / "fit.nc")
    assert str(loaded) == str(fit)
    pd.testing.assert_series_equal(loaded.methods, fit.methods)
    for table in (fit.summary(cluster=data.index // 10, adjusted=True)[:2], fit.dic(), fit.loo()):
        assert np.isfinite(table).all(axis=None)
    assert fit.plot_trace(["x"]).axes
    fit.report(tmp_path / "report.html")
    assert "expectation propagation" in (tmp_path / "report.html").read_text("utf-8")

    length = before.sizes["draw"]
    xr.testing.assert_identical(fit.extend(250).posterior, loaded.extend(250).posterior)
    xr.testing.assert_identical(fit.posterior.isel(draw=slice(length)), before)
    old, new = before["linear"], fit.discard(length).posterior["linear"]
    spread = old.std(["chain", "draw"])
    assert not np.isin(new, old).any()
    assert (abs(new.mean(["chain", "draw"]) - old.mean(["chain", "draw"])) < 0.3 * spread).all()
    np.testing.assert_allclose(new.std(["chain", "draw"])[:, 1], spread[:, 1], rtol=0.25)


def test_a_seed_fixes_the_draws_and_hardly_moves_the_estimate():
    first, again, other = (default("y ~ x + s(z)", DATA, seed=seed) for seed in (1, 1, 2))
    xr.testing.assert_identical(first.posterior, again.posterior)
    assert not first.posterior.equals(other.posterior)
    np.testing.assert_allclose(first.predict(), other.predict(), atol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["ep", "mcmc"])
def test_the_other_ways_to_fit_take_the_method(method, tmp_path):
    estimator = QuantileRegressor("x", method=method, random_state=1).fit(DATA[["x"]], DATA.y)
    assert estimator.fit_.methods.item() == method
    DATA.to_csv(path := tmp_path / "data.csv", index=False)
    assert main(["fit", str(path), "y ~ x", "--method", method, "--out", f"{path}.nc"]) == 0
    assert staqr.load(f"{path}.nc").methods.item() == method
    folds, options = np.arange(300) % 2, {"method": method, "seed": 1, "jobs": 1}
    held_out = staqr.cross_validate(
        "y ~ x", DATA, folds=folds, progress=False, **options
    ).predictions
    expected = default("y ~ x", DATA[folds == 1], **options).predict(DATA[folds == 0])
    pd.testing.assert_frame_equal(held_out[folds == 0], expected)


@pytest.mark.parametrize(
    ("formula", "data"),
    [
        ("y ~ x", DATA.eval("y = 1 + 2 * x")),
        ("y ~ x + re(1 | g)", DATA.eval("y = 1 + 2 * x")),
        ("y ~ x + s(z)", DATA.assign(y=(DATA.y * 4).round() / 4)),
        ("y ~ x + s(z)", DATA.assign(y=DATA.y.mask(DATA.index == 3, 1e9))),
    ],
    ids=["no noise", "no noise in groups", "rounded", "gross outlier"],
)
def test_awkward_responses_need_neither_chains_nor_a_warning(formula, data):
    fit = default(formula, data, tau=[0.1, 0.5])
    assert set(fit.methods) == {"ep"}
    assert fit.summary()["mean"].xs("x", level=1).tolist() == pytest.approx([2, 2], abs=0.15)
