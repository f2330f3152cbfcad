"""Departures from a common curve, pure interactions and k=."""

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import null_space

import staqr
from tests.support import default, model_of, toy


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"x": rng.random(3000), "z": rng.random(3000)})
    return table.assign(g=rng.choice(["a", "b"], 3000), noise=rng.normal(0, 0.2, 3000))


def terms(formula, table):
    return model_of(formula, data=table).terms


@pytest.mark.parametrize(
    ("call", "size"),
    [
        ("s(z, k=10)", 10),
        ("s(z, k=3)", 3),
        ("s(z, k=8, cyclic=(0, 3))", 8),
        ("te(x, z, k=c(5, 6))", 30),
    ],
)
def test_k_is_the_number_of_basis_functions(call, size):
    assert terms(f"y ~ {call}", toy())[1].design(toy()).size == size


def test_a_common_curve_takes_what_the_levels_share(data, tmp_path):
    truth = np.sin(6 * data.x) + np.where(data.g == "a", data.x, -data.x)
    default("y ~ s(x) + s(x, by=g) + g", data.assign(y=truth + data.noise)).save(tmp_path / "f.nc")
    fit = staqr.load(tmp_path / "f.nc")
    assert np.std(fit.predict()[0.5] - truth) < 0.03
    common, departure = fit.effect("s(x)"), fit.effect("s(x):g")
    assert np.std(common["mean"] - np.sin(6 * common.x)) < 0.04
    assert (
        np.std(departure["mean"] - np.where(departure.g == "a", 1, -1) * (departure.x - 0.5)) < 0.04
    )


@pytest.mark.slow
def test_an_interaction_leaves_the_main_effects_to_the_curves(data, tmp_path):
    pure = 4 * (data.x - 0.5) * np.sin(2 * np.pi * data.z)
    table = data.assign(y=np.sin(6 * data.x) + data.z**2 + pure + data.noise)
    default("y ~ s(x) + s(z) + ti(x, z)", table).save(tmp_path / "fit.nc")
    fit = staqr.load(tmp_path / "fit.nc")
    curve, surface = fit.effect("s(x)"), fit.effect("ti(x, z)")
    assert np.std(curve["mean"] - np.sin(6 * curve.x)) < 0.04
    assert np.std(surface["mean"] - 4 * (surface.x - 0.5) * np.sin(2 * np.pi * surface.z)) < 0.08


def test_an_interactions_prior_is_normalised_on_its_constraints(data):
    term = terms("y ~ ti(x, z, knots=(4, 5))", data.assign(y=data.noise))[1]
    free, gaps = null_space(term.constraints()), []
    for first, second in [(1.0, 1.0), (0.01, 3.0), (20.0, 0.2)]:
        precision, state = term.structure().copy(), {"first": first, "second": second}
        precision.data = term.precision(state)
        values = np.linalg.eigvalsh(free.T @ precision @ free)
        assert values[0] < 1e-9 < values[1]
        hyperprior = sum(-1.001 * np.log(v) - 0.001 * term._unit**2 / v for v in (first, second))
        gaps.append(term.log_prior(state) - hyperprior - np.log(values[1:]).sum() / 2)
    assert np.ptp(gaps) < 1e-6
