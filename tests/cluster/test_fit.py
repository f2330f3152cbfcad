"""A Dask DataFrame gives the fit of the same rows in memory."""

import threading
from dataclasses import dataclass

import dask
import numpy as np
import pandas as pd
import pytest

import staqr
from staqr.errors import collecting
from tests.cluster.support import MAPS, cut, gap, of_parts, table
from tests.support import default, lattice, unwarned

pytestmark = pytest.mark.slow
DATA = table()
ROUNDING = 1e-3  # standard deviations; the seeds are the same, so there is no Monte Carlo error


def both(formula, data=DATA, by=None, **options):
    """Fit in partitions and in memory, and return each fit with its warnings."""
    outcomes, data = [], data if by is None else data.sort_values(by)
    for rows in (cut(data), data):
        with collecting() as raised:
            outcomes += [default(formula, rows, method="ep", **options), [*map(str, raised)]]
    return outcomes


@pytest.mark.parametrize(
    ("right", "by", "options"),
    [
        ("x + g + s(z) + mrf(region)", "region", {"maps": MAPS, "tau": [0.1, 0.5]}),
        ("x * g + C(region) + I(z**2)", "g", {"tau": 0.8}),
        ("center(x) + standardize(z) + bs(u, 4) + s(day)", "u", {}),
        ("s(u) + s(z, cyclic=(0, 3)) + x", "y", {}),
        ("te(x, z, knots=5)", "x", {}),
        ("s(x, k=6) + s(z, k=6) + ti(x, z, knots=4)", "z", {}),
        ("g + s(z) + s(z, by=g) + s(u, by=x)", "g", {}),
        ("s(z) + (1 + x | id) + (1 | g:region)", "id", {}),
        ("ridge(x + z + g) + mrf(region, by=u)", "region", {"maps": MAPS}),
        ("x + s(z)", "w", {"weights": "w", "offset": "u"}),
        ("x + s(z)", "copies", {"weights": "copies", "weighting": "copies"}),
        ("x + s(z)", "y", {"censored": (0, 4), "tau": 0.7}),
        ("x + s(z)", "x", {"scale": 0.3}),
    ],
)
def test_every_normal_term_gives_the_fit_in_memory(right, by, options):
    fit, said, expected, expected_said = both(f"y ~ {right}", by=by, **options)
    assert gap(fit, expected, DATA[:200]) < ROUNDING
    pd.testing.assert_index_equal(fit.summary().index, expected.summary().index)
    assert [text[:50] for text in said] == [text[:50] for text in expected_said]


def test_curves_take_the_knots_that_they_do_in_memory():
    data = DATA.eval("y = y + 2 * sin(40 * z)")
    fit, _, expected, _ = both("y ~ x + s(z)", data, "z")
    assert fit._model.sizes == expected._model.sizes > (2, 60)
    assert gap(fit, expected, data[:200]) < 0.1


def test_summaries_that_are_too_long_to_be_exact_lose_nothing_that_matters():
    data = table(80_000).eval("y = y + z * sin(1000 * x)")
    formula, options = "y ~ x + s(z) + s(u) + mrf(id)", {"maps": {"id": lattice(11)}, "tau": 0.9}
    fit, _, expected, _ = both(formula, data, "u", **options)
    assert gap(fit, expected, data[:300]) < 0.1


def test_a_rounded_response_gives_the_same_fit_in_any_order():
    data = DATA.assign(y=DATA.y.round())
    fit, expected = (unwarned("y ~ x + s(z)", rows, tau=0.8) for rows in (cut(data, "y"), data))
    assert gap(fit, expected, data[:200]) < ROUNDING


def test_unequal_spreads_are_sharpened_alike():
    data = DATA.assign(y=lambda d: d.x * np.where(d.g == "a", 0.005, 1))
    fit, _, expected, _ = both("y ~ g", data, "g", tau=0.05)
    assert fit._run.sandwiches[0].shift.any()
    assert gap(fit, expected, data[:50]) < ROUNDING


@pytest.mark.parametrize(
    ("formula", "data", "tau", "words"),
    [
        ("y ~ x + g", DATA.assign(g=DATA.g.mask(DATA.index < 12, "rare")), 0.95, "g = rare (12"),
        ("y ~ x + s(z)", DATA.assign(z=DATA.z.mask(DATA.index == 0, 500)), 0.5, "z = 500 (1 row)"),
        ("y ~ x + z", DATA, 0.5, "misses its level"),
        ("y ~ s(z)", DATA.assign(y=DATA.x.mask(DATA.x.abs() < 0.7, 0)), 0.5, "responses share"),
    ],
)
def test_the_calibration_warns_from_all_partitions(formula, data, tau, words):
    _, said, _, expected = both(formula, data, "z", tau=tau)
    assert words in " ".join(said)
    assert words in " ".join(expected)


@pytest.mark.slow
def test_a_heap_among_very_many_other_values_is_found():
    data = table(60_000).assign(y=lambda d: d.u.clip(upper=2.5))
    fit = default("y ~ x", cut(data), tau=0.95)
    assert fit._run.fits[0].in_atom
    assert fit._run.atoms == (2.5,)


def test_each_partition_may_have_its_own_categories():
    parts = [rows.astype({"g": "category"}) for _, rows in DATA.groupby("g")][::-1]
    fit, expected = (default("y ~ x + s(z) + g", rows) for rows in (of_parts(parts), DATA))
    assert gap(fit, expected, DATA[:50]) < ROUNDING


def test_levels_share_their_passes(passes):
    default("y ~ x + s(z)", cut(DATA))
    one = len(passes)
    default("y ~ x + s(z)", cut(DATA), tau=[0.1, 0.3, 0.5, 0.7, 0.9])
    assert one < 45
    assert len(passes) - one < 1.5 * one
    assert not [thread for thread in threading.enumerate() if thread.name == "staqr-level"]


def test_more_levels_than_fit_in_one_pass_keep_their_order():
    fit, _, expected, _ = both("y ~ x + s(z, k=6)", tau=np.arange(2, 15) / 16)
    assert gap(fit, expected, DATA[:20]) < 0.05


def test_the_table_is_read_once_and_only_threads_differ_from_one():
    reads = []
    data = cut(DATA).map_partitions(
        lambda partition: reads.append(len(partition)) or partition, meta=DATA[:0]
    )
    fit = default("y ~ x + s(z)", data, tau=[0.2, 0.6])
    assert sum(reads) == len(DATA)
    with dask.config.set(scheduler="threads"):
        assert default("y ~ x + s(z)", data, tau=[0.2, 0.6]).posterior.equals(fit.posterior)


@dataclass(frozen=True)
class Waves(staqr.terms.Term):
    """One variance is drawn by the term, and the other is left to the method."""

    name, columns, variances = "waves", ("z",), ("walked",)

    def design(self, data):
        angles = np.outer(data.z, np.arange(1, 9))
        return np.hstack([np.sin(angles), np.cos(angles)])

    def start(self, rng):
        return {"drawn": 1.0, "walked": 1.0}

    def precision(self, state):
        return np.repeat([1 / state["drawn"], 1 / state["walked"]], 8)

    def log_prior(self, state):
        return -(4 + 3) * np.log(state["walked"]) - 0.01 / state["walked"]

    def update(self, state, coefficients, scale, rng):
        return state | {"drawn": (0.01 + coefficients[:8] @ coefficients[:8] / 2) / rng.gamma(6)}


def test_a_term_that_draws_its_own_variance_agrees_with_mcmc():
    options = {"terms": [Waves()], "tau": 0.3}
    fit, exact = (
        unwarned("y ~ x", cut(DATA), **options),
        unwarned("y ~ x", DATA, method="mcmc", **options),
    )
    assert list(exact.methods) == ["mcmc"]
    assert gap(fit, exact, DATA[:100]) < 0.5
    for name in ("waves.drawn", "waves.walked"):
        log_variances, expected = (np.log(fitted.posterior[name].values) for fitted in (fit, exact))
        assert abs(log_variances.mean() - expected.mean()) < 4 * expected.std() / 200**0.5
