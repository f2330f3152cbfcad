"""The time and the memory of read_table on a million rows, over those of pandas.read_csv."""

import multiprocessing
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import staqr
from benchmarks.common import main, peak_memory, show, timed

ROWS = 1_000_000


def _tables():
    """Yield names, tables, and the options with which pandas writes and reads them."""
    rng = np.random.default_rng(0)
    numbers = pd.DataFrame(rng.normal(size=(ROWS, 5))).add_prefix("x")
    mixed = (100 * numbers.iloc[:, :3]).round(2)
    mixed["rooms"] = rng.integers(1, 9, ROWS)
    mixed["town"] = rng.choice(["Ulm", "Bad Tölz", "Kiel", "Hof"], ROWS)
    mixed["day"] = pd.Timestamp("2020") + pd.to_timedelta(rng.integers(0, 2000, ROWS), "D")
    yield "five numbers of 17 digits", numbers, {}
    yield "numbers, labels and dates", mixed, {}
    yield "the same with gaps", mixed.mask(rng.random(mixed.shape) < 0.05), {}
    yield "the same with decimal commas", mixed, {"sep": ";", "decimal": ","}
    yield "the same with distinct labels", mixed.assign(id="n" + mixed.index.astype(str)), {}


def _measured(ours, path, options):
    """Return the seconds and the rise of the peak memory, once a short file has loaded the code."""
    read = staqr.read_table if ours else lambda file: pd.read_csv(file, **options)
    read(path.with_name("short.csv"))
    before = peak_memory()
    first = timed(lambda: len(read(path)))[1]
    memory = peak_memory() - before
    return min(first, *(timed(lambda: len(read(path)))[1] for _ in range(2))), memory


def text():
    """The fastest of three readings, each reader in a process of its own."""
    rows, context = [], multiprocessing.get_context("spawn")
    with tempfile.TemporaryDirectory() as folder, context.Pool(1, maxtasksperchild=1) as pool:
        for name, table, options in _tables():
            table.to_csv(path := Path(folder, "long.csv"), index=False, **options)
            table[:1000].to_csv(path.with_name("short.csv"), index=False, **options)
            ours, theirs = (pool.apply(_measured, (side, path, options)) for side in (True, False))
            time, memory = np.divide(ours, theirs)
            rows.append(
                {"table": name, "seconds": f"{ours[0]:.2f}", "over pandas": f"{time:.1f}"}
                | {"MB": f"{1000 * ours[1]:.0f}", "over pandas'": f"{memory:.1f}"}
            )
    show(rows)


if __name__ == "__main__":
    main(__doc__, text)
