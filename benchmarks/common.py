"""What the benchmarks share: data, timing and the command line."""

import argparse
import os
import re
import time
import warnings
from dataclasses import dataclass
from functools import partial
from itertools import islice
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import staqr
from staqr.numerics.diagnostics import ess_and_rhat
from staqr.posterior.convergence import diagnose
from staqr.runtime.workers import one_blas_thread
from staqr.sampler.advance import advance
from staqr.sampler.problem import exact_problems

DATA = Path(os.environ.get("STAQR_DATA", Path(__file__).parents[2] / "shared" / "data"))
MUNICH = "rentsqm ~ bath + kitchen + cheating + s(area) + s(yearc) + mrf(district)"
QUIET = {"jobs": 1, "progress": False}
SEEDS = (1, 2, 3)


class MissingError(Exception):
    """A peer or a data set is not installed."""


def data_file(name):
    if not (DATA / name).exists():
        raise MissingError(f"{name} is not in the folder that STAQR_DATA names")
    return DATA / name


def munich():
    districts = staqr.read_map(data_file("munich_districts.bnd"))
    return pd.read_csv(data_file("munich_rent99.csv")), {"district": districts}


def standardised(table, as_is=()):
    columns = table.columns.difference(as_is)
    return table.assign(**((table[columns] - table[columns].mean()) / table[columns].std()))


def boston():
    table = staqr.datasets.boston()[0].drop(columns=["tract", "TOWN"])
    return standardised(table, ["CMEDV", "CHAS"])


def normal_table(rows, columns=10, seed=0):
    """Simulate standard normal predictors and errors, with all coefficients 1."""
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(rng.standard_normal((rows, columns))).add_prefix("x")
    return table.assign(y=table.sum(axis=1) + rng.standard_normal(rows))


def timed(function, *arguments, **options):
    started = time.perf_counter()
    result = function(*arguments, **options)
    return result, time.perf_counter() - started


def peak_memory():
    """Read the peak in GB from Linux. ``getrusage`` would count the parent's before the spawn."""
    status = Path("/proc/self/status")
    if not status.exists():
        raise MissingError("peak memory is measured on Linux only")
    return int(re.search(r"VmHWM:\s*(\d+)", status.read_text())[1]) * 1024 / 1e9


def quietly(function, *arguments, **options):
    """Call without staqr's warnings: the benchmark has chosen the model and the run's length."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", staqr.StaqrWarning)
        return function(*arguments, **options)


def replicated(function, count, *arguments):
    """Average ``function(seed, *arguments)`` over so many seeds, on all cores."""
    runs = Parallel(-1)(delayed(function)(seed, *arguments) for seed in range(count))
    return np.mean(runs, axis=0)


def least_ess(draws):
    """Return the smallest bulk ESS among the columns of one chain."""
    return float(ess_and_rhat(np.asarray(draws, dtype=float)[None])[0].min())


@dataclass
class Speed:
    """One chain's smallest ESS, its seconds after warm-up, and those of the whole call."""

    ess: float
    sampling: float
    call: float

    @property
    def rate(self):
        return self.ess / self.sampling

    @staticmethod
    def median(measure):
        """Return the middle one by rate of ``measure(seed)`` for three seeds that do not fail."""
        attempts = (measure(seed) for seed in range(1, 10))
        speeds = sorted(islice(filter(None, attempts), len(SEEDS)), key=lambda speed: speed.rate)
        if len(speeds) < len(SEEDS):
            raise MissingError("it failed for most seeds")
        return speeds[len(speeds) // 2]


def our_speed(fit_with, draws):
    """Time ``fit_with(draws, seed=...)``, and take the median of three seeds."""
    return Speed.median(lambda seed: _speed(partial(fit_with, seed=seed), draws))


def _speed(fit_with, draws):
    """Sampling is the call less its set-up, warm-up and diagnostics."""
    quietly(fit_with, 10)
    setup = min(timed(quietly, fit_with, 10)[1] for _ in range(3))
    fit, call = timed(quietly, fit_with, draws)
    setup += timed(
        diagnose, fit._model.terms, fit._run.draws, scale=fit._model.scale == "estimate"
    )[1]
    kept = [v.values[0] for name, v in fit.posterior.items() if not name.endswith(".included")]
    ess = min(least_ess(values.reshape(draws, -1)) for values in kept)
    return Speed(ess, call - setup, call)


def seconds_per_sweep(fit, sweeps):
    """Continue a fit's first chain three times, and take the fastest."""
    problem, state = (
        exact_problems(
            fit._model, fit._run.fits, fit._run.schedule.moves, fit._run.schedule.cholesky
        ),
        fit._run.states[0][0],
    )
    with one_blas_thread:
        runs = [advance(problem, 0, state, state.sweeps + sweeps, 0, sweeps) for _ in range(3)]
    return min(run.seconds for run in runs) / sweeps


def show(rows):
    """Print a list of dicts as a Markdown table."""
    table = pd.DataFrame(list(rows), dtype=object).fillna("")
    for row in [table.columns, ["---"] * table.shape[1], *table.to_numpy()]:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
    print()


def main(description, *studies):
    """Run the studies that the command line names, or all."""
    by_name = {study.__name__: study for study in studies}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("names", nargs="*", metavar="STUDY", help=", ".join(by_name))
    for name in parser.parse_args().names or by_name:
        if name not in by_name:
            parser.error(f"choose from {', '.join(by_name)}")
        print(f"## {by_name[name].__doc__}\n", flush=True)
        try:
            by_name[name]()
        except MissingError as reason:
            print(f"Not run: {reason}.\n")
