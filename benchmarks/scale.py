"""Large data, large maps and several cores."""

from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

import geopandas
import numpy as np
import pandas as pd
import shapely

import staqr
from benchmarks import others
from benchmarks.common import (
    MUNICH,
    QUIET,
    SEEDS,
    MissingError,
    main,
    munich,
    normal_table,
    peak_memory,
    quietly,
    show,
    timed,
)
from staqr.numerics import cholmod

ADDITIVE = "y ~ s(x) + s(z) + mrf(region)"


def squares(side):
    x, y = np.divmod(np.arange(side * side), side)
    return geopandas.GeoSeries(shapely.box(x, y, x + 1, y + 1))


def additive_table(rows, side):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"x": rng.random(rows), "z": rng.random(rows)})
    table["region"] = rng.integers(0, side * side, rows)
    east, north = np.divmod(table.region, side)
    signal = np.sin(6 * table.x) + table.z**2 + np.sin(east / 8) * np.cos(north / 8)
    return table.assign(y=signal + rng.standard_normal(rows))


def _rq_seconds(table, tau):
    """Time quantreg's fastest method for many rows, which draws a random subsample."""
    call = "{{set.seed({}); coef(rq(y ~ ., tau={}, data=d, method='pfn'))}}"
    return np.median([others.in_r("quantreg", table, call.format(s, tau))[1] for s in SEEDS])


def million():
    """1,000,000 x 10 on one core: the default call and its predictions, against rq."""
    table, rows = normal_table(1_000_000), []
    staqr.fit("y ~ .", table[:5000], seed=1, **QUIET)
    for tau in (0.5, 0.05):
        runs = [timed(staqr.fit, "y ~ .", table, tau=tau, seed=seed, **QUIET) for seed in SEEDS]
        ours = np.median([seconds for _, seconds in runs])
        predicting = np.median([timed(fit.predict, table)[1] for fit, _ in runs])
        rows.append({"tau": tau, "fit": f"{ours:.1f} s", "predict": f"{predicting:.2f} s"})
        try:
            theirs = _rq_seconds(table, tau)
            rows[-1] |= {"rq": f"{theirs:.1f} s", "fit over rq": f"{ours / theirs:.2f}"}
        except MissingError as reason:
            rows[-1]["rq"] = f"not run: {reason}"
    show(rows)


def _additive(rows):
    options = {"maps": {"region": staqr.read_map(squares(100), contiguity="edge")}, **QUIET}
    table = additive_table(rows, 100)
    quietly(staqr.fit, "y ~ s(x) + re(1 | region)", table[:500], method="ep", **QUIET)
    fit, seconds = timed(staqr.fit, ADDITIVE, table, seed=1, **options)
    assert "Converged" in str(fit)
    peak = peak_memory()
    return seconds, timed(fit.predict, table)[1], peak


def additive():
    """Two splines and 10,000 regions: the default call, in a process of its own."""
    costs = {}
    for rows in (100_000, 1_000_000):
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            costs[rows] = pool.submit(_additive, rows).result()
    show(
        {
            "rows": f"{rows:,}",
            "fit": f"{seconds:.1f} s",
            "growth": f"{seconds / costs[100_000][0]:.1f}",
            "predict": f"{predicting:.1f} s",
            "peak memory": f"{peak:.2f} GB",
        }
        for rows, (seconds, predicting, peak) in costs.items()
    )


def regions():
    """A field of 100,489 square regions with 500,000 rows."""
    read = {side: timed(staqr.read_map, squares(side)) for side in (100, 317)}
    show(
        {"regions": f"{side**2:,}", "neighbours from polygons": f"{t:.2f} s"}
        for side, (_, t) in read.items()
    )
    table, rows = additive_table(500_000, 317), []
    options = {
        "maps": {"region": read[317][0]},
        "scale": "estimate",
        "chains": 1,
        "seed": 1,
        **QUIET,
    }
    for back_end in ("builtin", "cholmod"):
        if back_end == "cholmod" and not cholmod.is_installed():
            rows.append({"back end": "cholmod: not installed"})
            continue
        short = {"cholesky": back_end, "warmup": 20, "draws": 10, **options}
        fit, seconds = timed(quietly, staqr.fit, ADDITIVE, table, **short)
        loss = f"{fit.check_loss().item():.4f}"
        rows.append(
            {"back end": back_end, "call of 30 sweeps": f"{seconds:.0f} s", "check loss": loss}
        )
    show(rows)


def cores():
    """The five-level Munich fit by MCMC, on one core and on two."""
    rents, maps = munich()
    options = {"tau": [0.05, 0.2, 0.5, 0.8, 0.95], "maps": maps, "seed": 1, "progress": False}
    call = partial(timed, staqr.fit, MUNICH, rents, method="mcmc", **options)
    call(jobs=1)
    cold = call(jobs=2)[1]
    one, two = np.median([[call(jobs=jobs)[1] for jobs in (1, 2)] for _ in range(3)], axis=0)
    times = {"one": one, "two": two, "two, starting the workers": cold}
    show([{name: f"{seconds:.1f} s ({one / seconds:.2f}x)" for name, seconds in times.items()}])


if __name__ == "__main__":
    main(__doc__, million, additive, regions, cores)
