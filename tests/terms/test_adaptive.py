"""The prior of a curve whose smoothness changes along its column."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pytest

from staqr.numerics.variates import Random
from staqr.terms import Context, Linear, PSpline, Term
from staqr.terms.pspline import AdaptiveSpline
from tests.support import (
    assert_follows_prior,
    default,
    inverse_gamma,
    joint_draws,
    lattice,
    make_problem,
    model_of,
    toy,
)


def node_variances(rng, size, cyclic, floors, rate):
    """Draw from the prior by rejection: a walk with t steps, scaled to an inverse gamma mean."""
    logs = np.cumsum(np.clip(2.5 * rng.standard_t(3, (size, 5)), -40, 40), axis=1)
    nodes = np.exp(logs - logs.max(axis=1, keepdims=True))
    nodes *= (inverse_gamma(rng, 3, 2, size) / nodes.mean(axis=1))[:, None]
    chance = np.exp(-(floors / nodes).sum(axis=1) - rate * nodes.mean(axis=1))
    if cyclic:
        chance *= (1 + (logs[:, -1] - logs[:, 0]) ** 2 / (3 * 2.5**2)) ** -2
    return nodes[rng.random(size) < chance]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "floors"),
    [("knots=9", ()), ("knots=12, cyclic=(0, 1)", ()), ("knots=9", (0.5, 0.1, 0.0, 0.0, 0.0))],
    ids=["plain", "cyclic", "held from both sides"],
)
def test_the_joint_distribution_is_preserved(options, floors, monkeypatch):
    learn, rate = PSpline.learn, 1.0 * bool(floors)

    def adaptive(term, data, context):
        return replace(
            learn(term, data, replace(context, calibrated=True)), _raised=floors, _rate=rate
        )

    monkeypatch.setattr(PSpline, "learn", adaptive)
    data = pd.DataFrame({"x": np.random.default_rng(0).beta(1, 2, 10)})
    formula = f"y ~ s(x, {options}, order=1, a=3, b=2)"
    problem = make_problem(formula, data, terms=[Linear(prior_covariance=1.0)])
    term, cyclic = problem.terms[1], "cyclic" in options
    penalty = term.structure().copy()

    def statistics(chain):
        state, coefficients = chain.hyperparameters[1], chain.parts[1]
        penalty.data = term.precision(state)
        logs = np.log([state[name] for name in term.variances])
        return [chain.scale, coefficients @ penalty @ coefficients, *logs]

    rng = np.random.default_rng(1)
    logs = np.log(node_variances(rng, 400_000, cyclic, np.maximum(floors or 0.0, 2e-3), rate))
    prior = [inverse_gamma(rng, 6, 2, len(logs)), rng.chisquare(10, len(logs)), logs.mean(axis=1)]
    draws = joint_draws(problem, statistics, 12_000)
    assert_follows_prior(draws, np.column_stack([*prior, np.diff(logs)]))


def test_the_variance_of_each_difference_is_interpolated_between_ranks():
    x = np.random.default_rng(0).uniform(size=5000)
    term = PSpline("x", knots=21).learn(pd.DataFrame({"x": x}), Context(calibrated=True))
    state = dict(zip(term.variances, [2.0, 3.0, 1.0, 1.0, 0.1], strict=True))
    nodes = np.log([1, 3, 3, 3, 0.3])
    nodes += np.log(2) - nodes.mean()
    variances = np.exp(np.interp(np.arange(21), np.arange(0, 21, 5), nodes))
    differences, precision = np.diff(np.eye(23), 2, axis=0), term.structure().copy()
    precision.data = term.precision(state)
    expected = differences.T / variances @ differences
    np.testing.assert_allclose(precision.toarray(), expected, rtol=0.1)


@pytest.mark.parametrize(
    "right",
    [
        "s(z)",
        "s(z, cyclic=(0, 3))",
        "s(z, tension=False)",
        "te(x, z, knots=4)",
        "ti(x, z, knots=4)",
        "mrf(region)",
        "ridge(x + z)",
        "(1 + x || region)",
    ],
)
def test_a_terms_derivatives_are_its_differences(right):
    term = model_of(f"y ~ {right}", toy(), {"region": lattice(4)}, censored=(0, None)).terms[-1]
    state, rng = term.start(Random.seeded(0)), np.random.default_rng(0)
    state |= {name: state[name] * rng.lognormal() for name in term.variances}
    assert type(term).derivatives is not Term.derivatives
    for exact, numerical in zip(
        term.derivatives(state), Term.derivatives(term, state), strict=True
    ):
        np.testing.assert_allclose(exact, numerical, rtol=1e-3, atol=1e-3 * np.abs(exact).mean())


def test_a_subclass_keeps_the_plain_prior_and_loses_its_parents_derivatives():
    @dataclass(frozen=True, eq=False)
    class Stiff(PSpline):
        def precision(self, state):
            return 2 * super().precision(state)

    term = Stiff("z").learn(toy(), Context(calibrated=True))
    assert type(term) is Stiff
    assert Stiff.derivatives is Term.derivatives


@pytest.mark.parametrize(
    ("term", "options", "adapts", "tension"),
    [
        ("s(z)", {}, True, False),
        ("s(z, knots=30)", {}, True, False),
        ("s(z, knots=6)", {}, False, True),
        ("s(z, tension=True)", {}, False, True),
        ("s(z, tension=False)", {}, False, None),
        ("s(z)", {"scale": 0.3, "method": "ep"}, False, None),
    ],
)
def test_what_the_user_sets_is_kept(term, options, adapts, tension):
    fit = default(f"y ~ x + region + {term}", toy(), **options)
    assert isinstance(fit._model.terms[1], AdaptiveSpline) == adapts
    assert (fit.posterior["s(z).variance"] > 0).all()
    if tension is not None:
        assert bool(fit.posterior["s(z).tension"].any()) == tension
