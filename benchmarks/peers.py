"""Effective draws per second beside other programs: the same model, one chain, one core."""

from functools import partial

import pandas as pd

import staqr
from benchmarks import others
from benchmarks.common import (
    MUNICH,
    QUIET,
    MissingError,
    Speed,
    boston,
    data_file,
    main,
    munich,
    normal_table,
    our_speed,
    quietly,
    show,
    standardised,
    timed,
)
from staqr.model.responses.observations import robust_spread

TAUS = (0.5, 0.05)


def compared(case, tau, ours, peer, measure):
    row = {
        "case": case,
        "tau": tau,
        "staqr ESS/s": f"{ours.rate:,.0f}",
        "call": f"{ours.call:.2f} s",
    }
    try:
        theirs = Speed.median(measure)
    except MissingError as reason:
        return row | {"peer": f"not run: {reason}"}
    rates = {"peer ESS/s": f"{theirs.rate:,.1f}", "peer's call": f"{theirs.call:.1f} s"}
    return row | {"peer": peer, **rates, "ratio": f"{ours.rate / theirs.rate:,.1f}"}


def linear_rows(case, table, response, draws):
    for tau in TAUS:
        preset = partial(staqr.presets.mcmcquantreg, f"{response} ~ .", table, tau, 1000)
        ours = our_speed(partial(preset, **QUIET), draws)
        gibbs = partial(others.mcmcpack, "MCMCquantreg", table, response, tau, draws)
        yield compared(case, tau, ours, "MCMCquantreg", gibbs)
        nuts = partial(others.nutpie, table, response, tau, draws)
        yield compared(case, tau, ours, "PyMC, nutpie", nuts)


def linear():
    """Linear models with a flat prior and scale 1."""
    small = linear_rows("Boston, 20,000 draws", boston(), "CMEDV", 20_000)
    show([*small, *linear_rows("20,000 x 10, 5,000 draws", normal_table(20_000), "y", 5_000)])


def geoadditive():
    """Munich rents with two splines and a field, under BayesX's priors."""
    rents, maps = munich()
    b = 0.001 * rents.rentsqm.std() / robust_spread(rents.rentsqm.to_numpy()) ** 2
    formula, rows = MUNICH.replace(")", f", b={b})"), []
    for tau in TAUS:
        options = {"tau": tau, "maps": maps, "scale": "estimate", "chains": 1, "warmup": 1000}
        fit = partial(staqr.fit, formula, rents, **options, **QUIET)
        ours = our_speed(lambda draws, seed, fit=fit: fit(draws=draws, seed=seed), 20_000)
        theirs = partial(others.bayesx, rents, tau, 20_000)
        rows.append(compared("Munich, 20,000 draws", tau, ours, "BayesX", theirs))
    show(rows)


def selection():
    """Variable selection on Boston."""
    preset = partial(staqr.presets.ssvsquantreg, "CMEDV ~ .", boston(), **QUIET)
    ours = our_speed(lambda draws, seed: preset(mcmc=draws, seed=seed), 50_000)
    theirs = partial(others.mcmcpack, "SSVSquantreg", boston(), "CMEDV", 0.5, 50_000)
    show([compared("Boston, 50,000 draws", 0.5, ours, "SSVSquantreg", theirs)])


def small():
    """The whole call on the prostate data, in a warm process."""
    table = standardised(pd.read_csv(data_file("prostate.csv")))
    call = partial(quietly, staqr.presets.bayesqr, "lpsa ~ .", table, ndraw=5000, seed=1)
    ours = min(timed(call)[1] for _ in range(5))
    theirs = min(others.in_r("MCMCpack", table, "MCMCquantreg(lpsa ~ ., d)")[1] for _ in range(5))
    names = ["bayesqr, 5,000 draws", "MCMCquantreg, 10,000 draws", "ratio"]
    show(
        [
            dict(
                zip(
                    names, [f"{ours:.3f} s", f"{theirs:.3f} s", f"{theirs / ours:.1f}"], strict=True
                )
            )
        ]
    )


if __name__ == "__main__":
    main(__doc__, linear, geoadditive, selection, small)
