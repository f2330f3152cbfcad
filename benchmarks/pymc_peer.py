"""Linear quantile regression with a flat prior and scale 1 in PyMC; ``others.nutpie`` runs it."""

import sys
import time

import numpy as np
import nutpie
import pymc as pm

tau, draws, seed = float(sys.argv[1]), int(sys.argv[2]), int(sys.argv[3])
data = np.load("data.npz")
started = time.perf_counter()
with pm.Model() as model:
    coefficients = pm.Flat("coefficients", shape=data["design"].shape[1])
    residual = data["response"] - pm.math.dot(data["design"], coefficients)
    pm.Potential("loss", -(0.5 * abs(residual) + (tau - 0.5) * residual).sum())
compiled = nutpie.compile_pymc_model(model)
compiling = time.perf_counter() - started


def sample(count):
    started = time.perf_counter()
    trace = nutpie.sample(compiled, draws=count, tune=1000, chains=1, seed=seed, progress_bar=False)
    return trace.posterior["coefficients"].values[0], time.perf_counter() - started


warmup = min(sample(10)[1] for _ in range(2))
values, seconds = sample(draws)
np.savez("result.npz", draws=values, seconds=[seconds - warmup, compiling + seconds])
