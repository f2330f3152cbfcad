import copy
import pickle
import warnings

import numpy as np
import pytest
import xarray as xr

import staqr
from staqr.runtime import memory
from tests.support import check_loss, default, quick, toy

with warnings.catch_warnings():
    warnings.simplefilter("ignore", FutureWarning)
    import arviz as az

DATA = toy(60)


@pytest.fixture(scope="module")
def fit():
    return quick("y ~ x + s(z / 2, knots=4)", DATA, tau=[0.3, 0.5], draws=400)


def test_arviz_summarises_and_plots_the_tree(fit):
    tree = fit.to_arviz()
    table = az.summary(tree, var_names=["scale"], round_to="none")
    ours = fit.summary().xs("scale", level="parameter")
    np.testing.assert_allclose(table[["mean", "ess_bulk", "r_hat"]], ours[["mean", "ess", "rhat"]])
    np.testing.assert_allclose(az.ess(tree)["scale"], ours["ess"])
    assert az.extract(tree, var_names="linear").sizes["sample"] == 800
    assert az.plot_trace(tree, var_names=["scale"]) is not None


def test_the_log_likelihood_is_the_laplace_density():
    fit = quick("y ~ x", DATA, tau=[0.3, 0.5])
    draw = fit.posterior.sel(chain=1, draw=7, tau=0.3)
    residual, scale = DATA.y - np.polyval(draw["linear"].values[::-1], DATA.x), float(draw["scale"])
    log_likelihood = fit.to_arviz()["log_likelihood"]["response"].sel(chain=1, draw=7, tau=0.3)
    np.testing.assert_allclose(
        log_likelihood, np.log(0.21 / scale) - check_loss(residual, 0.3) / scale
    )


@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
def test_arviz_finds_our_leave_one_out_estimate_and_levels_together_are_warned_of(fit):
    with warnings.catch_warnings(action="ignore"):
        ours = fit.loo().loc[0.3]
    theirs = az.loo(fit.to_arviz().sel(tau=0.3), reff=1.0)
    elpd = theirs.elpd if hasattr(theirs, "elpd") else theirs.elpd_loo
    assert (elpd, theirs.se) == pytest.approx((ours.elpd_loo, ours.se), rel=0.01)
    with pytest.warns(staqr.StaqrWarning, match=r"Pick one level with \.sel\(tau=0\.3\)"):
        az.loo(fit.to_arviz())


def test_a_calibrated_likelihood_warns_only_when_it_is_read():
    tree = default("y ~ x", toy()).to_arviz()
    assert "log_likelihood" in repr(tree)
    assert len(az.summary(tree, var_names="linear")) == 2
    with pytest.warns(staqr.StaqrWarning, match=r"cannot rank fits\. Use staqr\.compare"):
        assert np.isfinite(az.loo(tree).se)


def test_a_log_likelihood_that_cannot_fit_in_memory_is_left_out(fit, monkeypatch):
    monkeypatch.setattr(memory, "available_bytes", lambda: 10**6)
    with pytest.warns(staqr.StaqrWarning, match="no log likelihood, which would take 1 MB"):
        assert set(fit.to_arviz().children) == {"posterior", "observed_data"}


def test_the_tree_is_still_a_data_tree(tmp_path):
    fit = quick("y ~ x", DATA)
    tree = fit.to_arviz()
    assert isinstance(tree, xr.DataTree)
    assert "/posterior" in tree.groups
    for version in (tree, copy.deepcopy(tree), pickle.loads(pickle.dumps(tree))):
        for group in (version["posterior"].to_dataset(), version.posterior.to_dataset()):
            xr.testing.assert_identical(group, fit.posterior)
        np.testing.assert_array_equal(version["observed_data/response"], DATA.y)
    tree["posterior"]["twice"] = 2 * tree.posterior.dataset["scale"]
    tree.posterior.attrs["source"] = "survey"
    tree["prior"] = tree["posterior"]
    tree.to_netcdf(tmp_path / "tree.nc", engine="h5netcdf")
    with xr.open_datatree(tmp_path / "tree.nc") as read:
        assert read.identical(tree)
        np.testing.assert_array_equal(read["prior/twice"], 2 * fit.posterior["scale"])
        assert read["posterior"].attrs == {"source": "survey"}


def test_arviz_opens_a_saved_fit(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    opened = az.from_netcdf(tmp_path / "fit.nc")
    assert az.summary(opened, round_to="none").equals(az.summary(fit.to_arviz(), round_to="none"))
