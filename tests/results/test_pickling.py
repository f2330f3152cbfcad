import copy
import pickle
import re
from collections.abc import Callable
from dataclasses import dataclass
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import staqr
from staqr.io.fits import pickling
from staqr.sklearn import QuantileRegressor
from tests.support import lattice, quick, toy

pytestmark = pytest.mark.filterwarnings("ignore::staqr.StaqrWarning")
DATA = toy(200)


class Sine(staqr.terms.Term):
    """Not a dataclass."""

    name, columns, function = "wave", ("z",), np.sin

    def design(self, data):
        return self.function(data[["z"]].to_numpy())

    def precision(self, state):
        return np.ones(1)


@dataclass(frozen=True)
class WithFunction(Sine):
    function: Callable = np.cos
    labels: tuple = ("\0" + "0", Decimal(1), np.float32(2))


@dataclass(frozen=True)
class WithAttribute(Sine):
    def __post_init__(self):
        object.__setattr__(self, "function", np.tanh)


def modules_named(value):
    return set(re.findall(rb"c(staqr[\w.]*)\n", pickle.dumps(value, 2)))


def assert_alike(restored, fit):
    assert_frame_equal(restored._model.rows.data, fit._model.rows.data, check_exact=True)
    assert_frame_equal(restored.predict(), fit.predict(), check_exact=True)
    assert str(restored) == str(fit)
    assert restored.extend(10).posterior.identical(fit.extend(10).posterior)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"method": "ep"}, {"method": "mcmc"}, {"scale": "estimate"}])
def test_a_pickle_names_one_function_and_restores_the_fit(options):
    formula, maps = (
        "y ~ scale(x) + s(z, by=g) + mrf(region) + re(1 | region)",
        {"region": lattice(4)},
    )
    fit = staqr.fit(
        formula,
        DATA,
        maps=maps,
        tau=[0.3, 0.7],
        draws=40,
        seed=1,
        jobs=1,
        progress=False,
        **options,
    )
    fit.note = "the user's"
    assert modules_named(fit) == {b"staqr.results"}
    assert pickle.dumps(fit, 2).startswith(b"\x80\x02cstaqr.results\nrestore_fit\n")
    restored = pickle.loads(pickle.dumps(fit))
    assert (restored._resources, restored.note) == (fit._resources, fit.note)
    assert_alike(restored, fit)


@pytest.mark.parametrize("term", [Sine(), WithFunction(), WithAttribute()])
def test_a_custom_term_that_the_format_would_not_keep_is_pickled(term):
    fit = quick("y ~ x", DATA, terms=[term], draws=40)
    assert modules_named(fit) == {b"staqr.results"}
    restored = pickle.loads(pickle.dumps(fit))
    assert repr(vars(restored._model.term("wave"))) == repr(vars(fit._model.term("wave")))
    assert_alike(restored, fit)


@pytest.mark.parametrize(
    "index",
    [
        pd.Index([Decimal(k) for k in range(200)]),
        pd.Index([(k, "a") for k in range(200)], tupleize_cols=False),
        pd.date_range("2020", periods=200, tz="dateutil/Europe/Oslo"),
    ],
)
def test_data_that_the_format_would_alter_stay_as_they_are(index):
    data = DATA.astype({"x": "Float64", "g": object}).set_axis(index)
    fit = quick("y ~ x + g", data, draws=40)
    assert_alike(pickle.loads(pickle.dumps(fit)), copy.deepcopy(fit))
    assert_alike(copy.deepcopy(fit), fit)


def test_the_estimator_names_no_private_class():
    estimator = QuantileRegressor(draws=40, random_state=0).fit(DATA[["x", "z"]], DATA["y"])
    assert modules_named(estimator) == {b"staqr.results", b"staqr.sklearn"}


def test_a_pickle_from_a_later_release_is_explained():
    with pytest.raises(staqr.StaqrError, match="Upgrade staqr"):
        pickling.loads(pickling.FORMAT_VERSION + 1, b"", [], [])
