"""Fits on a cluster of two local processes."""

import os

import dask
import psutil
import pytest

import staqr
from staqr.cli import main
from staqr.cluster.passes import Passes
from tests.cluster.support import MAPS, cut, table
from tests.support import default

pytestmark = pytest.mark.slow
DATA, FORMULA = table(), "y ~ x + s(z) + mrf(region)"


def test_killing_a_worker_half_way_gives_the_same_fit(client, monkeypatch):
    options, made, make = {"maps": MAPS, "tau": [0.2, 0.5]}, [], Passes.make
    with dask.config.set(scheduler="synchronous"):
        expected = default(FORMULA, cut(DATA), **options)

    def make_and_kill(engine):
        made.append(make(engine))
        if len(made) == 28:
            held = client.run(lambda dask_worker: (len(dask_worker.data), os.getpid()))
            count, pid = max(held.values())
            assert count
            psutil.Process(pid).kill()

    monkeypatch.setattr(Passes, "make", make_and_kill)
    assert default(FORMULA, cut(DATA), **options).posterior.equals(expected.posterior)
    assert len(made) > 35


def test_the_command_line_uses_a_scheduler(client, tmp_path, capsys):
    DATA.assign(u=DATA.u.mask(DATA.index == 5, -1)).to_parquet(path := tmp_path / "rows.parquet")
    options = ["--scheduler", client.scheduler.address]
    before = client.run(lambda dask_worker: dask_worker.state.executed_count)
    assert main(["fit", str(path), "y ~ x + s(z)", *options]) == 0
    assert "Rows:     3,000" in capsys.readouterr().out
    assert client.run(lambda dask_worker: dask_worker.state.executed_count) != before
    assert main(["fit", str(path), "y ~ log(u)", *options]) == 1
    assert "In partition 0: log(u) is infinite or undefined" in capsys.readouterr().err


def test_a_workers_warning_and_error_reach_the_client(client):
    fit, new = default("y ~ x + s(z)", DATA), DATA[:20]
    with pytest.raises(staqr.StaqrError, match="In partition 2: z is infinite"):
        fit.predict(cut(new.assign(z=new.z / (new.index > 0)))).compute()
    with pytest.warns(staqr.StaqrWarning, match="outside the fitted range"):
        assert fit.check_loss(cut(new.assign(z=9))).item() > 0
