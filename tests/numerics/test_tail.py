"""Factors with a dense tail, against dense algebra."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from staqr.numerics import constants
from staqr.numerics.cholesky import Layout
from staqr.numerics.simplicial import Simplicial
from staqr.numerics.tail import Tailed, TailedFactor
from tests.numerics.test_cholesky import assert_factor_solves, factorised
from tests.numerics.test_normal import assert_normal_is_dense_algebra
from tests.support import assert_same_moments, default, lattice, needs_cholmod, quick, toy

BACK_ENDS = ["builtin", pytest.param("cholmod", marks=needs_cholmod)]


def grouped(sizes, n_rows, *, slopes=False, nested=False):
    """Return the precision of random effects, and the sizes of their terms."""
    rng = np.random.default_rng(0)
    codes = [rng.integers(size, size=n_rows) for size in sizes]
    if nested:
        codes[1] = codes[0] % sizes[1]
    parts = [sparse.eye_array(n, format="csr")[code] for n, code in zip(sizes, codes, strict=True)]
    if slopes:
        parts[0] = sparse.hstack([parts[0], parts[0] * rng.normal(size=(n_rows, 1))])
    design = sparse.hstack(parts)
    return design.T @ design + sparse.eye_array(design.shape[1]), [p.shape[1] for p in parts]


def field(side):
    path = sparse.diags_array([1.0, 1.0, 1.0], offsets=[-1, 0, 1], shape=(side, side))
    return 10 * sparse.eye_array(side**2) - sparse.kron(path, path), [side**2]


def analysed(precision, sizes, back_end="builtin"):
    return Layout.analyse(precision, np.zeros(sum(sizes), bool), back_end, sizes)


PRECISIONS = {
    "crossed": grouped([60, 80], 700),
    "three factors": grouped([40, 70, 30], 400),
    "slopes": grouped([50, 60], 500, slopes=True),
    "nested and crossed": grouped([90, 15, 50], 500, nested=True),
    "field": field(15),
    "two fields": (sparse.block_diag([field(11)[0]] * 2), [121, 121]),
    "full": (sparse.csr_array(np.eye(70) + 0.5), [70]),
}


@pytest.fixture
def small_tails(monkeypatch):
    monkeypatch.setattr(constants, "LEAST_TAIL_SAVING", 0)


@pytest.mark.usefixtures("small_tails")
@pytest.mark.parametrize("back_end", BACK_ENDS)
@pytest.mark.parametrize(("border", "barred"), [(0, 0), (0, 2), (1, 0), (5, 1)])
@pytest.mark.parametrize("name", PRECISIONS)
def test_a_factor_with_a_tail_agrees_with_dense_algebra(name, border, barred, back_end):
    rng, (precision, sizes) = np.random.default_rng(1), PRECISIONS[name]
    dense = np.arange(sum(sizes) + border) >= sum(sizes)
    matrix = 0.02 * rng.normal(size=(len(dense),) * 2) * dense
    matrix += matrix.T + sparse.block_diag([precision, 3 * np.eye(border)]).toarray()
    options = {"back_end": back_end, "sizes": [*sizes, border]}
    normal = assert_normal_is_dense_algebra(matrix, dense, barred, rng, **options)
    assert normal._triangle.tail_size > 5
    assert_factor_solves(matrix, dense, rng, **options)


@pytest.mark.usefixtures("small_tails")
def test_a_factor_recovers_from_a_matrix_that_is_indefinite_in_either_part():
    precision, sizes = PRECISIONS["crossed"]
    layout, factor, expected = factorised(precision.toarray(), np.zeros(sum(sizes), bool))
    assert isinstance(factor, TailedFactor)
    for position in layout.head.starts[[0, -2]]:
        factor._precision[position] *= -1
        assert np.isnan(factor.factorise())
        factor._precision[position] *= -1
        assert factor.factorise() == expected


@pytest.mark.parametrize("sizes", [[400, 380], [380, 400]])
def test_the_tail_of_crossed_groups_is_the_smaller_factor_and_the_storage_has_no_fill(sizes):
    precision, _ = grouped(sizes, 8000)
    layout = pickle.loads(pickle.dumps(analysed(precision, sizes)))
    assert isinstance(layout.head, Tailed)
    assert 370 < layout.head.cost.tail_size <= 380
    assert layout.entries == sparse.tril(precision).nnz


@pytest.mark.parametrize("case", [field(25), grouped([5000, 500], 20_000, nested=True)])
def test_a_small_map_and_nested_groups_have_no_tail(case):
    assert isinstance(analysed(*case).head, Simplicial)


def test_groups_are_not_sent_to_cholmod(monkeypatch):
    monkeypatch.setattr(constants, "CHOLMOD_FROM", 1000)
    assert isinstance(analysed(*grouped([2000, 300], 20_000), "auto").head, Tailed)


def test_the_estimated_time_grows_with_the_cube_of_the_tail_and_of_the_border():
    tails = [analysed(*grouped([n, n], 20 * n)).seconds for n in (500, 1000)]
    borders = [Layout.analyse(sparse.eye_array(n), np.ones(n, bool)).seconds for n in (2000, 4000)]
    for smaller, larger in (tails, borders):
        assert 4 < larger / smaller <= 8


@pytest.mark.parametrize(("method", "fit_with"), [("ep", default), ("mcmc", quick)])
def test_a_fit_is_the_same_with_a_tail_as_without(method, fit_with, monkeypatch):
    rng = np.random.default_rng(0)
    (a, b), (x, noise) = rng.integers(130, size=(2, 2600)), rng.normal(size=(2, 2600))
    y = x + rng.normal(size=130)[a] + rng.normal(size=130)[b] + noise
    data, fitted = pd.DataFrame({"y": y, "x": x, "a": a, "b": b}), []
    for saving in (0, np.inf):
        monkeypatch.setattr(constants, "LEAST_TAIL_SAVING", saving)
        fit = fit_with("y ~ x + (1|a) + (1|b)", data, method=method, draws=300, scale="calibrated")
        fitted.append(fit.predict().to_numpy())
    assert 0 < np.std(fitted[0] - fitted[1]) < 0.06


def test_hamiltonian_moves_get_a_factor_without_a_tail(monkeypatch):
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(3000, 70))).add_prefix("x")
    formula, draws = "x0 ~ " + " + ".join(data.columns[1:]), []
    for saving in (0, np.inf):
        monkeypatch.setattr(constants, "LEAST_TAIL_SAVING", saving)
        draws.append(quick(formula, data, method="mcmc", tau=0.05).posterior)
    assert draws[0].equals(draws[1])


def test_gibbs_draws_of_a_field_have_the_same_moments_with_a_tail_as_without(monkeypatch):
    data, posteriors = toy(400).assign(region=np.arange(400) % 225).eval("x = region"), []
    for saving in (0, np.inf):
        monkeypatch.setattr(constants, "LEAST_TAIL_SAVING", saving)
        fit = quick("y ~ x + mrf(region)", data, maps={"region": lattice(15)}, draws=1500)
        posteriors.append(fit.posterior)
    assert not posteriors[0].equals(posteriors[1])
    for name in ("linear", "scale", "mrf(region).variance"):
        assert_same_moments(*(posterior[name] for posterior in posteriors))
