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


def in_r(package, table, call):
    """Time ``call`` on the data frame ``d`` in a warm R; return its result as a matrix too."""
    if not shutil.which("Rscript") or run(["Rscript", "-e", f"library({package})"], ".").returncode:
        raise MissingError(f"the R package {package} is not installed")
    script = f"""
        library({package})
        d <- as.data.frame(matrix(readBin("d", "double", {table.size}), {len(table)}, byrow=TRUE))
        names(d) <- c({", ".join(map(repr, table.columns))})
        seconds <- system.time(result <- {call})[["elapsed"]]
        write.csv(as.matrix(result), "result.csv", row.names=FALSE)
        cat("\\n", seconds)"""
    with tempfile.TemporaryDirectory() as folder:
        table.to_numpy(dtype=float).tofile(Path(folder, "d"))
        finished = run(["Rscript", "-e", script], folder)
        finished.check_returncode()
        return pd.read_csv(Path(folder, "result.csv")), float(finished.stdout.split()[-1])


def mcmcpack(function, table, response, tau, draws):
    call = f"{function}({response} ~ ., d, tau={tau}, burnin=1000, mcmc={draws}, seed={{}})"
    for seed in range(1, 6):
        result, seconds = in_r(
            "MCMCpack", table, call.format(seed) + ("$beta" if function == "SSVSquantreg" else "")
        )
        if np.isfinite(result).all(axis=None):
            return Speed(least_ess(result), seconds * draws / (draws + 1000), seconds)
        print(f"{function} gave NaN at tau {tau} with seed {seed}; trying the next.\n")
    raise MissingError(f"{function} gave NaN for five seeds")


def nutpie(table, response, tau, draws):
    """Sample the same posterior with PyMC, in the Python that STAQR_PYMC names or else this one."""
    python = os.environ.get("STAQR_PYMC", sys.executable)
    if run([python, "-c", "import nutpie, pymc"], ".").returncode:
        raise MissingError("PyMC with nutpie is not installed")
    with tempfile.TemporaryDirectory() as folder:
        design = np.column_stack([np.ones(len(table)), table.drop(columns=response)])
        np.savez(Path(folder, "data.npz"), design=design, response=table[response])
        script = Path(__file__).with_name("pymc_peer.py")
        run([python, "-P", script, str(tau), str(draws)], folder).check_returncode()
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


def bayesx(rents, tau, draws):
    """Sample the Munich model. Time per sweep comes from two runs that keep 100 draws each."""
    if not (program := shutil.which("BayesX")):
        raise MissingError("BayesX is not on the PATH")
    with tempfile.TemporaryDirectory() as folder:
        rents.to_csv(Path(folder, "rents.raw"), sep=" ", index=False)
        shutil.copy(data_file("munich_districts.gra"), Path(folder, "districts.gra"))

        def once(seed, sweeps, step, last=""):
            settings = {"tau": tau, "sweeps": 1000 + sweeps, "step": step, "seed": seed}
            Path(folder, "job").write_text(_BAYESX.format(folder=folder, last=last, **settings))
            finished, seconds = timed(run, [program, "job"], folder)
            return None if finished.returncode else seconds

        for seed in range(1, 9):
            if call := once(seed, draws, 1, "b.getsample"):
                files = Path(folder).glob("*_sample.raw")
                ess = min(least_ess(pd.read_csv(f, sep=r"\s+").iloc[:, 1:]) for f in files)
                per_sweep = (once(seed, 5100, 51) - once(seed, 100, 1)) / 5000
                return Speed(ess, per_sweep * draws, call)
            print(f"BayesX stopped with an error at tau {tau} with seed {seed}; trying the next.\n")
    raise MissingError("BayesX failed for eight seeds")
