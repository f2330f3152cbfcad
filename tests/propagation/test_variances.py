"""Many variances are explored part by part, with the same result as all together."""

import numpy as np
import pytest

from staqr.inference.cost import Pace
from staqr.inference.groundwork import Groundwork
from staqr.inference.options import Options
from staqr.posterior.gaussian import GaussianPosterior
from staqr.posterior.run import Schedule
from staqr.posterior.system import System
from staqr.posterior.variances import JointSlice, LargePartSlice, PartSlice
from staqr.propagation.evidence import Evidence
from staqr.runtime.progress import Progress
from staqr.sampler.driver import Resources
from tests.support import default, draft_of, lattice, toy


@pytest.fixture(scope="module")
def mode():
    formula = "y ~ g + s(x, knots=12) + s(z, by=g) + mrf(region) + (1 + x | id)"
    data = toy(600).assign(id=np.arange(600) // 20)
    fit = default(formula, data, maps={"region": lattice(4)}, method="ep")
    return GaussianPosterior.of(System.of(fit._model), fit._run.approximations[0])


def test_a_parts_own_block_gives_the_evidence_of_the_whole_model(mode):
    assert len(mode.prior.parts) == 6
    for part in mode.prior.parts:
        offset = np.random.default_rng(0).normal(0, 0.7, len(part.positions))
        quick = PartSlice(mode, part).at(offset, slope=True)
        whole = JointSlice(mode, part.positions).at(offset, slope=True)
        np.testing.assert_allclose(np.hstack(quick), np.hstack(whole), atol=2e-3)


def test_a_parts_exact_curvature_is_the_difference_of_the_whole_gradient(mode, monkeypatch):
    monkeypatch.setattr("staqr.posterior.constants.CURVATURE_STEP", 0.002)
    for part in mode.prior.parts:
        exact, whole = LargePartSlice(mode, part), JointSlice(mode, part.positions)
        np.testing.assert_allclose(exact.curvature(), whole.curvature(), rtol=0.02, atol=0.01)


def test_the_slopes_of_the_evidence_and_the_mean_are_their_differences(mode):
    moved, step = mode.at(mode.log_variances + 0.3), 1e-3
    for j, axis in enumerate(step * np.eye(len(mode.log_variances))):
        up, down = (moved.at(moved.log_variances + sign * axis) for sign in (1, -1))
        slope = (up.log_evidence - down.log_evidence) / (2 * step)
        assert moved.gradient[j] == pytest.approx(slope, abs=5e-3)
        slopes = (up.mean - down.mean) / (2 * step)
        np.testing.assert_allclose(moved.mean_slopes()[:, j], slopes, atol=1e-4)


@pytest.mark.slow
def test_an_adaptive_curve_agrees_with_its_chains():
    data = toy(1500).eval("y = y + 2 * exp(-30 * z) - 0.1 * region")
    quick, exact = (default("y ~ x + s(z)", data, method=m) for m in ("ep", "mcmc"))
    widths = [np.subtract(*fit.credible())[0.5] for fit in (quick, exact)]
    gaps = (quick.predict() - exact.predict())[0.5] / (widths[1] / 3.92)
    assert np.sqrt(np.mean(gaps**2)) < 0.15
    assert np.mean(widths[0] / widths[1]) == pytest.approx(1, abs=0.07)


def test_the_true_evidence_along_a_small_part_is_that_of_a_new_factorisation():
    data, formula = toy(300), "y ~ g + s(x) + s(z) + ti(x, z, knots=4) + ti(z, g)"
    draft = draft_of(formula, data.assign(w=np.arange(300) % 3 + 1), weights="w")
    options = Options("ep", Schedule("auto", 100, 1, 1, 1), Resources())
    pace = Pace(Progress("levels", None, False), 1)
    solution = Groundwork.of(draft, draft.model(), 1, options, pace).solve(0.1)
    evidence = Evidence(solution.propagation, solution.likelihood)
    for part in evidence.mode.prior.parts:
        along = PartSlice(evidence.mode, part)
        offset = np.random.default_rng(0).normal(1, 1, len(part.positions))
        moved = evidence.mode.at(evidence.mode.log_variances + along.among_all(offset))
        gaps = [evidence.nearby(along).gap(k * offset, solution.likelihood) for k in (0, 1)]
        assert gaps[1] - gaps[0] == pytest.approx(evidence.error_of_sites(moved)(), abs=1e-4)
