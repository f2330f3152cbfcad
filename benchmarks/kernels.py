"""Why the package has kernels of its own, and what they cost to compile."""

import os
import subprocess
import sys
import tempfile
import timeit
from functools import partial

import numba
import numpy as np
from arviz_stats.base import array_stats
from scipy import sparse
from scipy.interpolate import BSpline

import staqr
from benchmarks.common import main, show, timed
from benchmarks.scale import squares
from staqr.numerics import cholmod
from staqr.numerics.cholesky import Layout
from staqr.numerics.diagnostics import ess_and_rhat
from staqr.numerics.splines import b_splines
from staqr.numerics.variates import Random, fill_normal
from staqr.runtime.workers import one_blas_thread


def best(function, number):
    function()
    return min(timeit.repeat(function, number=number, repeat=3)) / number


@numba.njit
def _with_generator(rng, out):
    for i in range(out.size):
        out[i] = rng.standard_normal()


def libraries():
    """A library's time over that of the kernel which replaces it."""
    rng, stream, rows = np.random.default_rng(0), Random.seeded(0).stream, []
    for size in (10, 3000):
        out = np.empty(size)
        theirs, ours = partial(_with_generator, rng, out), partial(fill_normal, stream, out)
        ratio = best(theirs, 2000) / best(ours, 2000)
        rows.append(
            {"task": f"{size:,} normal draws: NumPy's generator in numba", "ratio": f"{ratio:.1f}"}
        )
    draws, axes = rng.standard_normal((4, 1000, 100)), {"chain_axis": 0, "draw_axis": 1}
    theirs = best(lambda: (array_stats.ess(draws, **axes), array_stats.rhat(draws, **axes)), 1)
    rows.append(
        {
            "task": "ESS and R-hat: ArviZ",
            "ratio": f"{theirs / best(lambda: ess_and_rhat(draws), 1):.1f}",
        }
    )
    x, knots = rng.uniform(0, 19, 250_000), np.arange(-3.0, 23)
    out = np.empty((len(x), 4)), np.empty((len(x), 4), np.uint32)
    theirs = best(lambda: BSpline.design_matrix(x, knots, 3, extrapolate=True), 1)
    ours = best(lambda: b_splines(x, knots, True, 22, *out), 1)
    rows.append({"task": "B-splines at 250,000 points: SciPy", "ratio": f"{theirs / ours:.1f}"})
    show(rows)


def _refactorisation(matrix, back_end):
    layout, entries = (
        Layout.analyse(matrix, np.zeros(matrix.shape[0], bool), back_end),
        matrix.tocoo(),
    )
    original = np.zeros(layout.entries)
    original[layout.locate(layout.rank[entries.row], layout.rank[entries.col])] = entries.data
    factor = layout.factor(values := original.copy())

    def again():
        values[:] = original
        factor.factorise()

    return best(again, 1 + 20_000 // matrix.shape[0]), layout.operations


def cholesky():
    """Milliseconds to refactorise a lattice whose squares touch eight others."""
    rows = []
    for side in (20, 100, 317, 500):
        links = staqr.read_map(squares(side))._graph.adjacency()
        matrix = sparse.csr_array(sparse.diags_array(links.sum(axis=0) + 1) - links)
        with one_blas_thread:
            seconds, operations = _refactorisation(matrix, "builtin")
            other = (
                f"{1e3 * _refactorisation(matrix, 'cholmod')[0]:.3g}"
                if cholmod.is_installed()
                else "not installed"
            )
        sizes = {"regions": f"{side**2:,}", "multiplications": f"{operations:.0e}"}
        rows.append(sizes | {"built in": f"{1e3 * seconds:.3g}", "CHOLMOD": other})
    show(rows)


_EVERY_KERNEL = """
import warnings, staqr
warnings.simplefilter("ignore")
data = staqr.datasets.simulate_growth(60)
for formula in ["bmi ~ s(age) + dpm(1 | id)", "bmi ~ sex", "bmi > 15 ~ ssvs(age + sex)"]:
    staqr.fit(formula, data, draws=10, warmup=10, jobs=1)
"""


def compiling():
    """Seconds for three tiny fits that use every kernel, with an empty cache and a full one."""
    with tempfile.TemporaryDirectory() as cache:
        environment, command = (
            {**os.environ, "NUMBA_CACHE_DIR": cache},
            [sys.executable, "-c", _EVERY_KERNEL],
        )
        first, second = (
            timed(subprocess.run, command, env=environment, check=True)[1] for _ in range(2)
        )
    show(
        [
            {
                "first process": f"{first:.1f}",
                "second process": f"{second:.1f}",
                "compiling": f"{first - second:.1f}",
            }
        ]
    )


if __name__ == "__main__":
    main(__doc__, libraries, cholesky, compiling)
