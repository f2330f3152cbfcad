"""Tables cut into partitions, and the comparison of their fits with those in memory."""

from itertools import pairwise

import dask.dataframe
import numpy as np
import pandas as pd

from tests.support import lattice, toy

MAPS = {"region": lattice(4)}


def table(rows=3000):
    rng = np.random.default_rng(1)
    return toy(rows).assign(
        u=rng.lognormal(size=rows),
        w=rng.uniform(0.2, 2, rows),
        copies=rng.integers(1, 4, rows),
        id=rng.integers(0, 120, rows),
        day=pd.Timestamp("2024-01-01") + pd.to_timedelta(rng.integers(0, 700, rows), "D"),
    )


def of_parts(parts):
    with dask.config.set({"dataframe.convert-string": False}):
        meta = max(parts, key=len)[:0]
        return dask.dataframe.from_map(pd.DataFrame, parts, meta=meta, enforce_metadata=False)


def cut(data, by=None, shares=(0, 0, 0.001, 0.3, 0.3, 0.6, 1)):
    """Cut a table into uneven partitions, of which two are empty and one has a few rows."""
    data = data if by is None else data.sort_values(by)
    ends = (np.array(shares) * len(data)).astype(int)
    return of_parts([data[start:end] for start, end in pairwise(ends)])


def gap(fit, other, rows):
    """Return the largest gap of predictions and bounds, in the other's standard deviations."""
    bands, expected = (
        np.array([fitted.predict(rows), *fitted.credible(rows)]) for fitted in (fit, other)
    )
    return (np.abs(bands - expected) / (expected[2] - expected[1]) * 3.92).max()
