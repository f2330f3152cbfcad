import numpy as np
import pandas as pd
import pytest

from tests.sampler.support import sampled
from tests.support import (
    assert_matches_quadrature,
    assert_mean,
    assert_same_moments,
    check_loss,
    grid,
    lattice,
    quick,
    toy,
)


def moved_by_dynamics(run):
    """Which terms' blocks ended the warm-up with a Hamiltonian move."""
    tuning = run.states[0][0].tuning
    return [key[:-6] for key, count in tuning.items() if key.endswith(":rough") and count < 20]


@pytest.mark.slow
@pytest.mark.parametrize(("tau", "scale"), [(0.5, 0.4), (0.15, "estimate")])
def test_a_linear_model_with_row_scales_agrees_with_quadrature(tau, scale):
    data = toy(60).assign(w=np.linspace(0.5, 1.5, 60))
    fit = quick("y ~ x", data, tau=tau, scale=scale, weights="w", draws=20_000, warmup=300)
    assert moved_by_dynamics(fit._run) == ["0"]
    points = grid((-1, 3.5, 401), (0.5, 3.5, 401))
    residual = data.y.to_numpy() - points[:, :1] - points[:, 1:] * data.x.to_numpy()
    loss = check_loss(residual, tau) @ data.w.to_numpy()
    rate = loss + 0.001 * fit._model.response.unit
    log_density = -60.001 * np.log(rate) if scale == "estimate" else -loss / scale
    assert_matches_quadrature(fit.posterior["linear"], points, log_density)
    if scale == "estimate":
        assert_mean(
            fit.posterior["scale"],
            np.average(rate / 59.001, weights=(rate / rate.min()) ** -60.001),
        )


@pytest.mark.slow
@pytest.mark.parametrize(
    "right",
    [
        "x + s(z, knots=5, tension=True) + mrf(region)",
        "lasso(x + z + g, scale_dependent=True)",
        "x + re(1 | g, a=2, b=0.1) + alasso(z + region)",
    ],
)
def test_any_precision_gives_the_posterior_of_plain_gibbs(right):
    data = toy(260).eval("region = region % 4")
    options = {"maps": {"region": lattice(2)}, "tau": 0.35, "draws": 8000, "warmup": 300}
    smooth, gibbs = (quick(f"y ~ {right}", data, moves=m, **options) for m in ("auto", "gibbs"))
    assert moved_by_dynamics(smooth._run)
    assert not moved_by_dynamics(gibbs._run)
    for name in smooth.posterior:
        assert_same_moments(smooth.posterior[name], gibbs.posterior[name])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("right", "moved"),
    [("x + mrf(region)", ["0"]), ("x + alasso(z + region)", ["0", "1"])],
    ids=["beside a Gibbs block", "with no Gibbs block left"],
)
def test_terms_that_move_one_by_one_give_the_posterior_of_plain_gibbs(right, moved):
    constants = {"rows_per_coefficient": 1000, "rows_per_term_coefficient": 50}
    smooth, gibbs = (
        sampled(f"y ~ {right}", toy(150), 8000, 300, m, **constants) for m in ("auto", "gibbs")
    )
    assert moved_by_dynamics(smooth) == moved
    for name in smooth.draws:
        assert_same_moments(smooth.draws[name], gibbs.draws[name])


def test_dynamics_mix_better_in_a_tail():
    smooth, gibbs = (
        quick("y ~ x + z", toy(5000), tau=0.05, moves=m, draws=500) for m in ("auto", "gibbs")
    )
    assert smooth.summary().ess.min() > 4 * gibbs.summary().ess.min()


def test_a_rough_loss_goes_back_to_gibbs():
    data = pd.DataFrame({"g": np.r_[np.arange(1, 30), np.zeros(400, int)]})
    data["y"] = np.random.default_rng(0).normal(size=len(data))
    assert moved_by_dynamics(quick("y ~ C(g)", data, tau=0.02, warmup=400)._run) == []
