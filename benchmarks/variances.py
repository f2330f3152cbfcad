"""Time models with many variances or large grouped terms. Times are CPU seconds on one thread."""

import time

import numpy as np
import pandas as pd
from scipy import sparse

import staqr
from benchmarks.common import QUIET, main, peak_memory, quietly, show
from staqr.numerics import cholmod
from staqr.numerics.cholesky import Layout
from staqr.numerics.normal import Normal
from staqr.runtime.workers import one_blas_thread

CROSSED = "y ~ x + (1|a) + (1|b)"


def cpu_timed(function, *arguments, **options):
    started = time.process_time()
    with one_blas_thread:
        result = function(*arguments, **options)
    return result, time.process_time() - started


def crossed_table(groups, n_rows):
    """Give each row a random group of each factor, which fills the Cholesky factor in the most."""
    rng = np.random.default_rng(0)
    x, noise = rng.standard_normal((2, n_rows))
    codes = {name: rng.integers(n, size=n_rows) for name, n in zip("abc", groups, strict=False)}
    effects = sum(rng.standard_normal(max(groups))[code] for code in codes.values())
    return pd.DataFrame({"y": x + effects + noise, "x": x, **codes})


def splines():
    """Default fits of many curves on 10,000 rows, with five variances for each."""
    rng, rows = np.random.default_rng(0), []
    for count in (1, 1, 3, 10, 30, 40):
        table = pd.DataFrame(rng.uniform(size=(10_000, count))).add_prefix("x")
        formula = "y ~ " + " + ".join(f"s({name})" for name in table)
        table["y"] = np.sin(table * (1 + np.arange(count) % 6)).sum(axis=1) + rng.normal(
            size=10_000
        )
        _, seconds = cpu_timed(quietly, staqr.fit, formula, table, seed=1, **QUIET)
        rows.append({"curves": count, "seconds": f"{seconds:.2f}"})
    show(rows[1:])


def crossed():
    """Default fits of crossed groups, in order of their memory."""
    quietly(staqr.fit, CROSSED, crossed_table((300, 300), 6000), **QUIET)
    rows = []
    for formula, groups, n_rows in [
        (CROSSED, (1000, 1000), 20_000),
        ("y ~ x + (1 + x|a) + (1|b)", (1000, 1000), 20_000),
        (f"{CROSSED} + (1|c)", (1000, 500, 500), 20_000),
        (CROSSED, (10_000, 500), 100_000),
        (CROSSED, (3000, 3000), 60_000),
    ]:
        table = crossed_table(groups, n_rows)
        _, seconds = cpu_timed(quietly, staqr.fit, formula, table, seed=1, **QUIET)
        sizes = {"groups": " x ".join(f"{n:,}" for n in groups), "rows": f"{n_rows:,}"}
        costs = {"seconds": f"{seconds:.1f}", "peak GB": f"{peak_memory():.2f}"}
        rows.append({"model": formula.replace("|", r"\|")} | sizes | costs)
    show(rows)


def _crossed_precision(groups, n_rows):
    table = crossed_table(groups, n_rows)
    parts = [
        sparse.eye_array(n, format="csr")[table[c]] for c, n in zip("abc", groups, strict=False)
    ]
    design = sparse.hstack(parts)
    return design.T @ design + sparse.eye_array(sum(groups)), groups


def _lattice_precision(side):
    path = sparse.diags_array([1.0, 1.0, 1.0], offsets=[-1, 0, 1], shape=(side, side))
    return 10 * sparse.eye_array(side**2) - sparse.kron(path, path), (side**2,)


def _factorise_and_invert(precision, sizes, border, back_end):
    matrix = sparse.block_diag([precision, sparse.eye_array(border)], format="coo")
    dense = np.arange(matrix.shape[0]) >= sum(sizes)
    layout, analysis = cpu_timed(Layout.analyse, matrix, dense, back_end, sizes)
    values, constraints = np.zeros(layout.entries), np.empty((0, len(dense)))
    values[layout.locate(layout.rank[matrix.row], layout.rank[matrix.col])] = matrix.data
    Normal(layout, values.copy(), constraints).covariance()
    normal, factorisation = cpu_timed(Normal, layout, values, constraints)
    seconds = {
        "analysis": analysis,
        "factorisation": factorisation,
        "inverse": cpu_timed(normal.covariance)[1],
        "estimate of both": layout.seconds,
    }
    return {"tail": layout.head.cost.tail_size} | {k: f"{v:.3g}" for k, v in seconds.items()}


def factors():
    """One factorisation and selected inverse, beside the estimate in ``Layout.seconds``."""
    cases = [
        ("300 x 300", _crossed_precision((300, 300), 6000), 2),
        ("1,000 x 1,000", _crossed_precision((1000, 1000), 20_000), 2),
        ("1,000 x 1,000", _crossed_precision((1000, 1000), 20_000), 200),
        ("3,000 x 3,000", _crossed_precision((3000, 3000), 60_000), 2),
        ("20,000 x 1,000", _crossed_precision((20_000, 1000), 1_000_000), 2),
        ("100,000 groups", _crossed_precision((100_000,), 300_000), 2),
        ("100,000 groups", _crossed_precision((100_000,), 300_000), 100),
        ("10,000 regions", _lattice_precision(100), 2),
        ("10,000 regions", _lattice_precision(100), 200),
        ("100,489 regions", _lattice_precision(317), 2),
        ("250,000 regions", _lattice_precision(500), 2),
    ]
    show(
        {"head": name, "border": border, "back end": back_end}
        | _factorise_and_invert(*precision, border, back_end)
        for name, precision, border in cases
        for back_end in (["builtin", "cholmod"] if cholmod.is_installed() else ["builtin"])
    )


if __name__ == "__main__":
    main(__doc__, splines, crossed, factors)
