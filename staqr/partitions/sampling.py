"""A random sample of rows that may lie elsewhere."""

import numpy as np
import pandas as pd

from staqr.partitions.sharded import NUMBER, summed


def sample_of(table: pd.DataFrame, share: float, seed: int) -> pd.DataFrame:
    """Gather each row with the chance ``share``, in one pass."""
    return pd.concat(_drawn(table, share, seed), ignore_index=True)


@summed
def _drawn(table: pd.DataFrame, share: float, seed: int) -> list[pd.DataFrame]:
    rng = np.random.default_rng([seed, NUMBER.get() or 0])
    return [table[rng.random(len(table)) < share]]
