import numpy as np
import pandas as pd
import pytest

from staqr import StaqrError, StaqrWarning
from staqr.terms import Linear
from tests.support import (
    assert_follows_prior,
    constrained_normal,
    inverse_gamma,
    joint_draws,
    lattice,
    make_problem,
    quick,
    toy,
)

# A main part with an empty region (3), a second part, a part with no rows, and an island (8).
MAP = {0: [1, 2], 1: [0, 2], 2: [0, 1, 3], 3: [2], 4: [5], 5: [4], 6: [7], 7: [6], 8: []}
REGIONS = [0, 0, 0, 1, 1, 2, 4, 5, 5, 8, 8]
CONSTRAINTS = np.array(
    [[3, 2, 1, 0, 0, 0, 0, 0, 2], [0, 0, 0, 0, 1, 2, 0, 0, 0], [0, 0, 0, 0, 0, 0, 1, 1, 0]]
)


@pytest.mark.slow
@pytest.mark.parametrize("confounded", [False, True])
def test_the_joint_distribution_is_preserved(confounded):
    data = pd.DataFrame({"r": REGIONS})
    data["x"] = (
        (data.r == 0) - 1.5 * (data.r == 1)
        if confounded
        else np.array([1, -1, 0, 1, -1, 0, 0, 1, -1, 1, -1])
    )
    terms = [Linear(prior_covariance=1.0)]
    problem = make_problem("y ~ I(1 * x) + mrf(r, a=3, b=2)", data, maps={"r": MAP}, terms=terms)
    assert len(problem.blocks) == (1 if confounded else 2)

    def statistics(chain):
        variance = chain.hyperparameters[1]["variance"]
        field = chain.parts[1].copy()
        field[4:6] -= CONSTRAINTS[1] @ field / 3  # the second part's level has a flat prior
        return [chain.scale, *chain.parts[0], variance, field @ field / variance, *field]

    rng, size = np.random.default_rng(1), 200_000
    penalty = np.diag([max(len(others), 1.0) for others in MAP.values()])
    for region, others in MAP.items():
        penalty[region, others] = -1
    standard = constrained_normal(rng, penalty, CONSTRAINTS, size)
    variance = inverse_gamma(rng, 3, 2, size)
    prior = [inverse_gamma(rng, 6, 2, size), rng.normal(size=(size, 2)), variance]
    prior += [(standard**2).sum(axis=1), standard * np.sqrt(variance)[:, None]]
    assert_follows_prior(joint_draws(problem, statistics, 25_000), np.column_stack(prior))


def test_a_part_has_its_own_level_and_empty_regions_are_predicted():
    data = pd.DataFrame({"r": REGIONS * 8})
    levels = 5.0 * (data.r == 8) - 40.0 * data.r.isin([4, 5])
    data["y"] = levels + np.random.default_rng(0).normal(size=len(data))
    fit = quick("y ~ mrf(r)", data, maps={"r": MAP})
    np.testing.assert_allclose(fit.posterior["mrf(r)"].values @ CONSTRAINTS[::2].T, 0, atol=1e-9)
    with pytest.warns(StaqrWarning, match="same connected part of the map as 6. The level there"):
        predicted = fit.predict(pd.DataFrame({"r": [3, 6, 8, 4, 0]}))[0.5]
    assert np.isfinite(predicted).all()
    np.testing.assert_allclose(predicted[2:], [5, -40, 0], atol=1)


@pytest.mark.parametrize("level", ["C(second)", "lasso(second)"])
def test_a_part_whose_level_is_in_the_model_is_centred(level):
    data = pd.DataFrame({"r": REGIONS * 8}).eval("second = r in [4, 5]")
    data["y"] = 4.0 * data.second + np.random.default_rng(0).normal(size=len(data))
    fit = quick(f"y ~ {level} + mrf(r)", data, maps={"r": MAP})
    np.testing.assert_allclose(fit.posterior["mrf(r)"].values @ CONSTRAINTS.T, 0, atol=1e-9)
    assert fit.summary()["mean"].iloc[1] == pytest.approx(4, abs=0.7)


@pytest.mark.parametrize("convert", [str, float, "category", "Int64", "string"])
def test_labels_match_whatever_their_type(convert):
    data, maps = toy(), {"region": lattice(4)}
    expected = quick("y ~ mrf(region)", data, maps=maps).predict()
    converted = data.assign(region=data.region.astype(convert))
    pd.testing.assert_frame_equal(
        quick("y ~ mrf(region)", converted, maps=maps).predict(), expected
    )
    text = {str(region): list(map(str, others)) for region, others in lattice(4).items()}
    fit = quick("y ~ mrf(region)", data, maps={"region": text})
    pd.testing.assert_frame_equal(fit.predict(converted), expected)


@pytest.mark.parametrize(
    ("maps", "message"),
    [
        (None, r"needs a map: pass maps=\{'region'"),
        ({"region": lattice(3)}, "the map lacks 7 regions of the data"),
        ({"region": {"001": ["002"], "002": ["001"]}}, "look like '001'; check for leading zeros"),
        ({"region": dict.fromkeys(range(16), ())}, "no two regions of the map are neighbours"),
        ({"regoin": lattice(4)}, "Did you mean 'region'"),
        (lattice(4)[0], "maps must be a dict"),
    ],
)
def test_a_map_that_does_not_fit_is_refused(maps, message):
    with pytest.raises(StaqrError, match=message):
        quick("y ~ mrf(region)", toy(), maps=maps)
