import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import psutil
import pytest
import xarray as xr
from threadpoolctl import threadpool_info

import staqr
from staqr.runtime.workers import Workers
from tests.sampler.support import sampled
from tests.support import ROOT, lattice, quick, toy, tuned

DATA = toy()


def fitted(**options):
    options = {"maps": {"region": lattice(4)}, "tau": [0.2, 0.5], **options}
    return quick("y ~ x + s(z) + mrf(region)", DATA, **options)


@pytest.mark.slow
def test_a_seed_fixes_the_draws_wherever_they_run():
    expected = fitted().posterior
    xr.testing.assert_identical(fitted(jobs=2).posterior, expected)
    with ThreadPoolExecutor(2) as executor:
        xr.testing.assert_identical(fitted(executor=executor).posterior, expected)
    assert not fitted(seed=2).posterior.equals(expected)


@pytest.mark.parametrize(
    "right",
    ["x + s(z) + mrf(region)", "x + dpm(1 | region)", "lasso(x) + ssvs(g) + (1 + z | region)"],
)
def test_the_machines_speed_does_not_change_the_draws(right):
    often, never = (sampled(f"y ~ {right}", DATA, stretch_seconds=s) for s in (0.0, 1e6))
    np.testing.assert_equal(often.draws, never.draws)


@pytest.mark.slow
def test_the_constants_reach_worker_processes():
    here, there = (sampled("y ~ s(z)", DATA, jobs=j, stride=5, duration=1.0) for j in (1, 2))
    np.testing.assert_equal(here.draws, there.draws)
    assert not np.array_equal(here.draws["scale"], sampled("y ~ s(z)", DATA).draws["scale"])


def test_a_levels_draws_do_not_depend_on_the_other_levels():
    xr.testing.assert_identical(fitted(tau=0.5).posterior, fitted().posterior.sel(tau=[0.5]))


def test_extending_gives_the_draws_of_a_longer_run():
    fit = fitted(draws=60)
    with pytest.warns(staqr.ConvergenceWarning):
        assert fit.extend(40) is fit
    xr.testing.assert_identical(fit.posterior, fitted().posterior)


def test_thinning_keeps_every_kth_draw():
    thinned = fitted(draws=25, thin=4).posterior["s(z)"]
    assert (thinned.values == fitted().posterior["s(z)"].values[:, 3::4]).all()


def test_auto_continues_until_everything_has_converged():
    fit = staqr.fit("y ~ x + s(z)", DATA, tau=0.05, scale="estimate", seed=1, jobs=1)
    assert fit.posterior.sizes["draw"] > 400
    assert fit.summary().ess.min() >= 400
    assert fit.summary().rhat.max() <= 1.02
    assert "Converged" in str(fit)


@pytest.mark.slow
def test_auto_thins_a_hard_level_and_does_not_prolong_an_easy_one():
    fit = fitted(tau=[0.02, 0.5], draws="auto")
    hard, easy = fit._run.thins
    assert hard > easy
    assert f"thinned by {hard}/{easy}" in str(fit)
    direct = fitted(tau=0.02, draws=fit.posterior.sizes["draw"], thin=int(hard))
    xr.testing.assert_identical(fit.posterior.sel(tau=[0.02]), direct.posterior)


@tuned(sampler={"most_sweeps": 450})
def test_at_the_cap_a_warning_names_the_parameters():
    with pytest.warns(staqr.ConvergenceWarning, match=r"draws a chain: .*s\(z\).* at tau 0.01"):
        staqr.fit("y ~ s(z)", DATA, tau=0.01, scale="estimate", seed=1, jobs=1)


def test_too_few_draws_to_diagnose_is_said():
    assert "NaN because they need 4 draws" in str(fitted(draws=1))


def test_draws_that_cannot_fit_in_memory_are_refused_with_a_thinning():
    with pytest.raises(staqr.StaqrError, match=r"draws=\d+, thin=\d+ makes the same sweeps"):
        fitted(draws=10**11)


def blas_threads(_):
    return {info["num_threads"] for info in threadpool_info() if info["user_api"] == "blas"}


@pytest.mark.slow
@pytest.mark.parametrize("jobs", [1, 2])
def test_chains_get_one_blas_thread_and_the_caller_gets_its_own_back(jobs):
    before = blas_threads(None)
    with Workers(None, jobs) as workers:
        workers.expect(100.0, 2)
        workers.submit("key", blas_threads)
        assert workers.next() == ("key", {1})
    assert blas_threads(None) == before


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="signals a process group")
def test_ctrl_c_stops_the_run_and_its_workers():
    script = (
        "import signal, staqr, psutil\nfrom tests.support import tuned, toy\n"
        "signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it\n"
        "try:\n"
        "    staqr.fit('y ~ s(z)', toy(), draws=1000, thin=100000, jobs=2, scale='estimate')\n"
        "except KeyboardInterrupt:\n"
        "    alive = [c for c in psutil.Process().children() if c.status() != 'zombie']\n"
        "    print(sum('LokyProcess' in ' '.join(c.cmdline()) for c in alive))"
    )
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "start_new_session": True}
    with psutil.Popen([sys.executable, "-c", script], cwd=ROOT, **options) as process:
        try:
            while sum("LokyProcess" in " ".join(c.cmdline()) for c in process.children()) < 2:
                assert process.poll() is None, process.stderr.read().decode()
                time.sleep(0.02)
            os.killpg(process.pid, signal.SIGINT)
            output, errors = process.communicate(timeout=60)
        finally:
            if process.poll() is None:
                os.killpg(process.pid, signal.SIGKILL)
    assert output.strip() == b"0"
    assert b"Traceback" not in errors  # the workers were still starting
