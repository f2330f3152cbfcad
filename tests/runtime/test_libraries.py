"""What the code assumes of its libraries and of other systems."""

import os

import dask
import dask.dataframe
import numpy as np
import pytest
import xarray

import staqr
from staqr.numerics import jit
from staqr.results.arviz import _lazy_reading
from staqr.runtime import pool, workers
from tests.support import default, quick, toy


@pytest.mark.slow
def test_loky_has_its_private_names_and_a_worker_has_one_thread_on_macos():
    processes = pool.Pool(1)
    assert not pool._inside(processes._executor).alive
    assert processes.submit(os.getenv, "VECLIB_MAXIMUM_THREADS").result() == "1"
    inside = pool._inside(processes._executor)
    assert (len(inside.processes), inside.alive, inside.feeder().is_alive()) == (1, True, True)
    processes.close()
    assert not inside.feeder().is_alive()


def test_xarray_reads_a_lazy_array_only_where_it_is_asked():
    class Squares(xarray.backends.BackendArray):
        shape, dtype = (9,), np.dtype(int)

        def __getitem__(self, key):
            return _lazy_reading().index(key, self.shape, raw_indexing_method=read)

    def read(key):
        keys.append(key)
        return np.arange(9)[key] ** 2

    keys, variable = [], xarray.Variable("row", _lazy_reading().wrap(Squares()))
    assert (variable[2:4].to_numpy().tolist(), keys) == ([4, 9], [(slice(2, 4, 1),)])


def test_on_windows_a_worker_does_not_map_its_file(tmp_path, monkeypatch):
    monkeypatch.setattr(workers, "_WINDOWS", True)
    monkeypatch.delattr(workers, "mmap")
    spans = workers._write(np.arange(5.0), path := tmp_path / "shared")
    assert workers._read(path, spans).tolist() == [0, 1, 2, 3, 4]


def test_other_versions_kernels_are_removed(tmp_path):
    def files(version):
        return {f"compiled-{version}", f"joint._insert_{version}-170.py311.1.nbc"}

    kept = files(jit._sources()) | {"joint.cpython-311.pyc"}
    for name in kept | files("0123abcd"):
        (tmp_path / name).touch()
    jit.remove_stale(tmp_path)
    assert {file.name for file in tmp_path.iterdir()} == kept


@pytest.mark.slow
def test_chains_wait_for_an_adaptive_clusters_first_worker():
    from distributed import Client, LocalCluster

    local = {"processes": False, "protocol": "tcp://", "host": "127.0.0.1"}
    with LocalCluster(n_workers=0, dashboard_address=None, **local) as cluster:
        cluster.adapt(minimum=0, maximum=1, interval="200ms")
        with Client(cluster) as client:
            remote = quick("y ~ x", toy(), executor=client)
    assert remote.posterior.identical(quick("y ~ x", toy()).posterior)


def test_an_unreadable_partition_is_found_by_halving():
    def part(number):
        if number == 41:
            raise ValueError("damaged")
        return toy(20)

    def counting(graph, keys, **options):
        sizes.append(len(graph))
        return dask.get(graph, keys, **options)

    sizes, table = [], dask.dataframe.from_map(part, range(60), meta=toy(0))
    with dask.config.set(scheduler=counting), pytest.raises(staqr.StaqrError, match="partition 41"):
        default("y ~ x", table)
    assert sum(sizes) < 6 * sizes[0]
