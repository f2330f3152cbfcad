"""Large data, large maps and several cores."""

import re
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import geopandas
import numpy as np
import pandas as pd
import shapely

import staqr
from benchmarks import others
from benchmarks.common import (
    MUNICH,
    QUIET,
    MissingError,
    main,
    munich,
    normal_table,
    quietly,
    seconds_per_sweep,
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


def million():
    """1,000,000 x 10 on one core: the whole call to a converged posterior, against rq."""
    table, rows = normal_table(1_000_000), []
    staqr.fit("y ~ .", table[:5000], seed=1, **QUIET)
    for tau in (0.5, 0.05):
        call = partial(timed, staqr.fit, "y ~ .", table, tau=tau, seed=1, **QUIET)
        times = {
            scale: min(call(scale=scale)[1] for _ in range(2))
            for scale in ("estimate", "calibrated")
        }
        rows.append({"tau": tau, **{scale: f"{seconds:.1f} s" for scale, seconds in times.items()}})
        try:
            rq = f"coef(rq(y ~ ., tau={tau}, data=d, method='fn'))"
            theirs = min(others.in_r("quantreg", table, rq)[1] for _ in range(2))
        except MissingError as reason:
            rows[-1]["rq"] = f"not run: {reason}"
            continue
        ratios = " and ".join(f"{seconds / theirs:.2f}" for seconds in times.values())
        rows[-1] |= {"rq": f"{theirs:.1f} s", "over rq": ratios}
    show(rows)


def _peak():
    """Read the peak in GB from Linux. ``getrusage`` would count the parent's before the spawn."""
    status = Path("/proc/self/status")
    if not status.exists():
        raise MissingError("peak memory is measured on Linux only")
    return int(re.search(r"VmHWM:\s*(\d+)", status.read_text())[1]) * 1024 / 1e9


def _one_chain(rows):
    maps = {"region": staqr.read_map(squares(100), contiguity="edge")}
    options = {"maps": maps, "scale": "estimate", "chains": 1, "seed": 1, **QUIET}
    fit = quietly(staqr.fit, ADDITIVE, additive_table(rows, 100), warmup=50, draws=200, **options)
    peak, rng, ones = _peak(), np.random.default_rng(0), np.ones(1_000_000)
    wald = min(timed(rng.wald, ones, 1.0)[1] for _ in range(10))
    return seconds_per_sweep(fit, 20), wald, peak


def sweep():
    """Two splines and 10,000 regions: one chain of 200 draws in a process of its own."""
    found = {}
    for rows in (100_000, 1_000_000):
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            found[rows] = pool.submit(_one_chain, rows).result()
    least, _, smallest = found[100_000]
    show(
        {
            "rows": f"{rows:,}",
            "sweep": f"{1e3 * seconds:.0f} ms",
            "over `Generator.wald`": f"{seconds / wald:.1f}",
            "peak memory": f"{peak:.2f} GB",
            "growth of time, memory": f"{seconds / least:.1f}, {peak / smallest:.1f}",
        }
        for rows, (seconds, wald, peak) in found.items()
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
    """The default five-level Munich fit on one core and on two."""
    rents, maps = munich()
    options = {"tau": [0.05, 0.2, 0.5, 0.8, 0.95], "maps": maps, "seed": 1, "progress": False}
    call = partial(timed, staqr.fit, MUNICH, rents, **options)
    call(jobs=1)
    cold = call(jobs=2)[1]
    one, two = np.median([[call(jobs=jobs)[1] for jobs in (1, 2)] for _ in range(3)], axis=0)
    times = {"one": one, "two": two, "two, starting the workers": cold}
    show([{name: f"{seconds:.1f} s ({one / seconds:.2f}x)" for name, seconds in times.items()}])


if __name__ == "__main__":
    main(__doc__, million, sweep, regions, cores)
