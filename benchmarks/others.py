"""Running the other programs, each on one core, if they are installed."""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.common import MissingError, Speed, data_file, least_ess, timed

ONE_CORE = {**os.environ, "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}


def run(command, folder):
    return subprocess.run(command, cwd=folder, env=ONE_CORE, capture_output=True, text=True)


def in_r(package, table, call, after="result"):
    """Time ``call`` on the data frame ``d`` in a warm R; also return a matrix of its ``result``."""
    if not shutil.which("Rscript") or run(["Rscript", "-e", f"library({package})"], ".").returncode:
        raise MissingError(f"the R package {package} is not installed")
    script = f"""
        library({package})
        d <- as.data.frame(matrix(readBin("d", "double", {table.size}), {len(table)}, byrow=TRUE))
        names(d) <- c({", ".join(map(repr, table.columns))})
        seconds <- system.time(result <- {call})[["elapsed"]]
        write.csv(as.matrix({after}), "result.csv", row.names=FALSE)
        cat("\\n", seconds)"""
    with tempfile.TemporaryDirectory() as folder:
        table.to_numpy(dtype=float).tofile(Path(folder, "d"))
        finished = run(["Rscript", "-e", script], folder)
        finished.check_returncode()
        return pd.read_csv(Path(folder, "result.csv")), float(finished.stdout.split()[-1])


def mcmcpack(function, table, response, tau, draws, seed):
    call = f"{function}({response} ~ ., d, tau={tau}, burnin=1000, mcmc={draws}, seed={seed})"
    result, seconds = in_r("MCMCpack", table, call + "$beta" * (function == "SSVSquantreg"))
    if np.isfinite(result).all(axis=None):
        return Speed(least_ess(result), seconds * draws / (draws + 1000), seconds)
    print(f"{function} gave NaN at tau {tau} with seed {seed}; trying the next.\n")
    return None


def qgam(case, taus):
    """Return the held-out predictions of ``mqgam`` and the seconds of its fit.

    It gets cubic splines of up to 20 functions and a model of the variance in the same columns.
    """
    response, right = case.formula.split(" ~ ")
    table, terms = pd.concat([case.rows, case.held_out]), []
    for term in right.split(" + "):
        if term.startswith("s("):
            size = min(20, case.rows[term[2:-1]].nunique() - 1)
            terms.append(f"{term[:-1]}, bs='cr', k={size})")
        elif table[term].dtype.kind in "iuf":
            terms.append(term)
        else:
            table[term] = pd.factorize(table[term])[0]
            terms.append(f"factor({term})")
    model, count = " + ".join(terms), len(case.rows)
    call = f"mqgam(list({response} ~ {model}, ~ {model}), d[1:{count}, ], qu=c{tuple(taus)})"
    after = f"sapply(c{tuple(taus)}, function(q) qdo(result, q, predict, d[-(1:{count}), ]))"
    predicted, seconds = in_r("qgam", table, call, after)
    return predicted.to_numpy(), seconds


def adaptive_qgam(table, count, taus):
    """The same for one curve of ``x``, with up to 100 functions whose smoothness adapts."""
    distinct = table.x[:count].nunique()
    size, spread = min(100, count // 4, distinct - 1), min(10, distinct - 1)
    model = f"list(y ~ s(x, bs='ad', k={size}, m={min(5, size // 3)}), ~ s(x, k={spread}))"
    call = f"mqgam({model}, d[1:{count}, ], qu=c{tuple(taus)})"
    after = f"sapply(c{tuple(taus)}, function(q) qdo(result, q, predict, d[-(1:{count}), ]))"
    predicted, seconds = in_r("qgam", table, call, after)
    return predicted.to_numpy(), seconds


def gamrs(case, taus):
    """The same of gamrs, by its fastest preset, with cubic splines of up to 20 functions."""
    try:
        from gamrs import CrTerm, ParametricTerm, fit_quantile
    except ImportError:
        raise MissingError("gamrs is not installed") from None
    response, right = case.formula.split(" ~ ")
    table, count = pd.concat([case.rows, case.held_out]), len(case.rows)
    smooth = [term[2:-1] for term in right.split(" + ") if term.startswith("s(")]
    linear = table.drop(columns=[response, *smooth])
    linear = pd.get_dummies(linear, drop_first=True) if linear.size else linear
    columns = np.column_stack([table[smooth], linear]).astype(float)
    terms = [CrTerm(k, min(20, case.rows[name].nunique() - 1)) for k, name in enumerate(smooth)]
    terms += [ParametricTerm(k) for k in range(len(smooth), columns.shape[1])]
    rows = columns[:count], case.rows[response].to_numpy(float)
    runs = [timed(fit_quantile, *rows, tau, preset="fast_oos", terms=terms) for tau in taus]
    predicted = np.column_stack([fit.predict(columns[count:]) for fit, _ in runs])
    return predicted, sum(seconds for _, seconds in runs)


def gpboost(table, tau):
    """Return the fitted quantiles of a line with a random intercept, and the seconds of the fit."""
    try:
        from gpboost import GPModel
    except ImportError:
        raise MissingError("gpboost is not installed") from None
    options = {"likelihood_additional_param": tau, "num_parallel_threads": 1}
    model = GPModel(group_data=table.id.to_numpy(), likelihood="asymmetric_laplace", **options)
    design = np.column_stack([np.ones(len(table)), table.x])
    seconds = timed(model.fit, table.y.to_numpy(), design)[1]
    new = {"group_data_pred": table.id.to_numpy(), "X_pred": design, "predict_response": False}
    return model.predict(**new)["mu"], seconds


def nutpie(table, response, tau, draws, seed):
    """Sample the same posterior with PyMC, in the Python that STAQR_PYMC names or else this one."""
    python = os.environ.get("STAQR_PYMC", sys.executable)
    if run([python, "-c", "import nutpie, pymc"], ".").returncode:
        raise MissingError("PyMC with nutpie is not installed")
    with tempfile.TemporaryDirectory() as folder:
        design = np.column_stack([np.ones(len(table)), table.drop(columns=response)])
        np.savez(Path(folder, "data.npz"), design=design, response=table[response])
        script = Path(__file__).with_name("pymc_peer.py")
        run([python, "-P", script, *map(str, (tau, draws, seed))], folder).check_returncode()
        result = np.load(Path(folder, "result.npz"))
        return Speed(least_ess(result["draws"]), *result["seconds"])


_BAYESX = """dataset d
d.infile using rents.raw
map m
m.infile, graph using districts.gra
m.reorder
mcmcreg b
b.outfile = {folder}/result
b.hregress rentsqm = const + bath + kitchen + cheating + area(pspline,nrknots=20) \
+ yearc(pspline,nrknots=20) + district(spatial,map=m), family=quantreg quantile={tau} \
iterations={sweeps} burnin=1000 step={step} setseed={seed} using d
{last}
quit
"""


def bayesx(rents, tau, draws, seed):
    """Sample the Munich model. Time per sweep comes from two runs that keep 100 draws each."""
    if not (program := shutil.which("BayesX")):
        raise MissingError("BayesX is not on the PATH")
    with tempfile.TemporaryDirectory() as folder:
        rents.to_csv(Path(folder, "rents.raw"), sep=" ", index=False)
        shutil.copy(data_file("munich_districts.gra"), Path(folder, "districts.gra"))

        def once(sweeps, step, last=""):
            settings = {"tau": tau, "sweeps": 1000 + sweeps, "step": step, "seed": seed}
            Path(folder, "job").write_text(_BAYESX.format(folder=folder, last=last, **settings))
            finished, seconds = timed(run, [program, "job"], folder)
            return None if finished.returncode else seconds

        if not (call := once(draws, 1, "b.getsample")):
            print(f"BayesX stopped with an error at tau {tau} with seed {seed}; trying the next.\n")
            return None
        files = Path(folder).glob("*_sample.raw")
        ess = min(least_ess(pd.read_csv(f, sep=r"\s+").iloc[:, 1:]) for f in files)
        return Speed(ess, (once(5100, 51) - once(100, 1)) / 5000 * draws, call)
