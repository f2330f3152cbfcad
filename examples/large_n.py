"""A million simulated rows: a converged posterior in seconds, then bands for a few new rows.

Usage: python examples/large_n.py [ROWS]
"""

import sys
import time

import numpy as np
import pandas as pd

import staqr

rows = int(sys.argv[1]) if len(sys.argv) > 1 else 1_000_000
rng = np.random.default_rng(1)
data = pd.DataFrame(rng.standard_normal((rows, 10))).add_prefix("x")
data["y"] = data.sum(axis=1) + rng.standard_t(5, rows)

started = time.perf_counter()
fit = staqr.fit("y ~ .", data, tau=[0.05, 0.5], seed=1)
print(fit)
print(f"\nFitted {rows:,} rows in {time.perf_counter() - started:.1f} s")

lower, upper = fit.credible(data.head(3))
print(pd.concat({"lower": lower, "mean": fit.predict(data.head(3)), "upper": upper}, axis=1))
