"""The search finds the interactions that are there, and writes a formula that can be fitted."""

import pickle

import numpy as np
import pandas as pd
import pytest

import staqr
from staqr.search.pairs import open_pairs
from tests.support import check_loss, default, draft_of, lattice, toy, unwarned

TAUS = [0.1, 0.5, 0.9]
MAPS = {"region": lattice(4)}
DATA = toy(900).assign(id=np.arange(900) // 15)
BASE = "y ~ x + s(z) + g + region"


def searched(formula, data, **options):
    return unwarned(formula, data, **{"tau": TAUS, "interactions": "auto", **options})


def terms_of(formula, data=DATA):
    draft = draft_of(formula, data, MAPS if "mrf" in formula else None)
    return [pair.term for pair in open_pairs(draft.formula, draft.model())]


def test_each_kind_of_pair_gets_its_term():
    assert terms_of("y ~ log(z) + g + mrf(region) + (1 | id)") == [
        "ti(log(z), g)",
        "mrf(region, by=log(z))",
        "(0 + log(z) | id)",
        "mrf(region, by=g)",
        "(1 | id:g)",
        "(1 | id:region)",
    ]
    assert terms_of("y ~ x + s(z)", DATA[:400]) == ["ti(z, x, knots=4)"]
    assert terms_of("y ~ I(x ** 2) + x + g") == ["ti(x, g)"]


@pytest.mark.parametrize(
    "formula",
    ["x * g", "te(x, z)", "s(z, by=g)", "x + (1 + x | id)", "x + s(z, shape='increasing')", "x"],
)
def test_columns_that_are_joined_or_shaped_are_left_alone(formula):
    assert terms_of(f"y ~ {formula}") == []


def test_an_additive_truth_gets_none_and_the_same_fit():
    fit = searched(BASE, DATA)
    assert (fit.formula, fit.interactions["kept"].sum()) == (BASE, 0)
    assert "No interaction was found among 6 pairs" in str(fit)
    pd.testing.assert_frame_equal(fit.predict(), unwarned(BASE, DATA, tau=TAUS).predict())
    assert list(default("y ~ x", DATA).interactions) == ["gain", "se", "kept"]


def test_the_gain_is_that_on_new_rows_and_the_formula_fits_again(tmp_path):
    data = toy(10_900).assign(y=lambda d: d.y + 0.4 * d.x * (d.g == "a")).drop(columns="region")
    fitted, new = data[:900], data[900:]
    fit = searched("y ~ s(z) + .", fitted)
    assert fit.formula == "y ~ s(z) + x + g + ti(x, g)"
    assert "ti(x, g). They were chosen" in str(fit)
    again, additive = (unwarned(f, fitted, tau=TAUS) for f in (fit.formula, "y ~ s(z) + ."))
    pd.testing.assert_frame_equal(fit.predict(), again.predict())

    near = new[new.x.between(fitted.x.min(), fitted.x.max()) & new.z.between(0.1, 2.9)]
    residuals = (near[["y"]].to_numpy() - f.predict(near).to_numpy() for f in (fit, additive))
    after, before = (check_loss(r, np.array(TAUS)).mean(axis=0) for r in residuals)
    gain, se, _ = fit.interactions.loc["ti(x, g)"]
    assert abs(gain - np.mean(1 - after / before)) < 2.5 * se < gain
    fit.save(tmp_path / "fit.nc")
    for copy in staqr.load(tmp_path / "fit.nc"), pickle.loads(pickle.dumps(fit)):
        pd.testing.assert_frame_equal(copy.interactions, fit.interactions)
        pd.testing.assert_frame_equal(copy.predict(near), fit.predict(near))


@pytest.mark.slow
def test_an_interaction_in_the_spread_alone_is_found():
    rng = np.random.default_rng(0)
    x, z, w = rng.uniform(-1, 1, (3, 1500))
    data = pd.DataFrame({"x": x, "z": z, "w": w, "y": rng.normal(x, 1 + 0.8 * x * z)})
    assert searched("y ~ x + z + w", data).formula == "y ~ x + z + w + ti(x, z)"
    assert searched("y ~ x + z + w", data, tau=0.5).formula == "y ~ x + z + w"


@pytest.mark.slow
def test_regions_and_groups_interact_too():
    slopes = np.random.default_rng(0).normal(0, 0.4, 60)[DATA.id]
    data = DATA.assign(y=DATA.y + slopes * DATA.x + 0.3 * DATA.z * (DATA.region // 4))
    fit = searched("y ~ x + s(z) + mrf(region) + (1 | id)", data, maps=MAPS)
    assert fit.formula == "y ~ x + s(z) + mrf(region) + (1 + x | id) + mrf(region, by=z)"


@pytest.mark.slow
def test_rows_without_weight_or_beyond_a_limit_show_none():
    light = DATA.index % 2 == 1
    data = DATA.assign(y=DATA.y + light * DATA.x * DATA.z, w=np.where(light, 1e-3, 1))
    assert "ti(" in searched(BASE, data).formula
    assert searched(BASE, data, weights="w").formula == BASE
    capped = DATA.assign(y=DATA.y.clip(upper=2.5))
    assert "ti(" in searched(BASE, capped.assign(y=capped.y + 0.3 * np.cos(DATA.index))).formula
    assert searched(BASE, capped, censored=(None, 2.5)).formula == BASE


@pytest.mark.slow
def test_clusters_that_share_their_noise_show_none_if_they_are_named():
    rng, codes = np.random.default_rng(1), np.arange(1500) // 25
    x, z, shared = rng.normal(size=(3, 60))[:, codes]
    data = pd.DataFrame({"x": x, "z": z, "id": codes, "y": x + rng.normal(shared)})
    assert "ti(" in searched("y ~ x + z", data).formula
    assert searched("y ~ x + z", data, cluster="id").formula == "y ~ x + z"


@pytest.mark.slow
def test_a_binary_response_shows_an_interaction_but_not_its_link():
    data = toy(2500).assign(y=lambda d: d.y - 1.2 * d.x - 1.8)
    formula = "y > 0 ~ x + s(z) + g + region"
    assert searched(formula, data).formula == formula
    crossed = data.assign(y=data.y - data.x * (data.g == "a"))
    assert searched(formula, crossed).formula == f"{formula} + ti(x, g)"


@pytest.mark.slow
def test_cross_validation_searches_in_each_fold(monkeypatch):
    sizes, search = [], staqr.api.find_interactions

    def counted(spec, source, *rest):
        sizes.append(len(source.example))
        return search(spec, source, *rest)

    monkeypatch.setattr(staqr.api, "find_interactions", counted)
    options = {"folds": 3, "seed": 1, "jobs": 1, "progress": False}
    data = DATA.eval("y = y + x * z")
    additive = staqr.cross_validate(BASE, data, **options).scores["loss"]
    scores = staqr.cross_validate(BASE, data, interactions="auto", **options).scores
    assert len(sizes) == 3
    assert (scores["loss"] < 0.7 * additive).all()


def test_another_choice_is_refused():
    with pytest.raises(staqr.StaqrError, match="interactions"):
        default(BASE, DATA, interactions=True)
