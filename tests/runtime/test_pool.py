"""Local workers, also of a process that is itself a child."""

import multiprocessing
import os
import subprocess
import sys

import pytest

import staqr
from staqr.runtime import pool
from staqr.runtime.workers import Workers
from tests.support import ROOT

FORKING = """
import multiprocessing, os, sys
from staqr.runtime.workers import Workers

def work(jobs):
    with Workers(None, jobs) as workers:
        workers.expect(100.0, 2)
        workers.submit(0, lambda _: os.getpid())
        print(workers.next()[1] != os.getpid(), flush=True)

work(2)
context = multiprocessing.get_context("fork")
with context.Pool(1) as daemons:
    daemons.apply(work, [None])
(child := context.Process(target=work, args=[2])).start()
child.join(50)  # less than idle workers wait
child.kill()
print(child.exitcode, flush=True)
if not os.fork():
    work(2)
    sys.exit()
print(os.wait()[1], flush=True)
work(2)
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="forks")
def test_children_forked_after_parallel_work_do_their_own_and_end():
    command = [sys.executable, "-W", "ignore::DeprecationWarning", "-c", FORKING]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=200)
    assert done.stdout.split() == ["True", "False", "True", "0", "True", "0", "True"]
    assert "Traceback" not in done.stderr


def process_id(_):
    return os.getpid()


def test_a_daemonic_process_that_is_asked_for_workers_says_why_it_has_none(monkeypatch):
    monkeypatch.setitem(multiprocessing.current_process()._config, "daemon", True)
    with Workers(None, 2) as workers:
        with pytest.warns(staqr.StaqrWarning, match=r"multiprocessing\.Pool"):
            workers.expect(100.0, 2)
        workers.submit(0, process_id)
        assert workers.next() == (0, os.getpid())


@pytest.mark.parametrize(("tasks", "sizes"), [(1, []), (3, [3]), (100, [16])])
def test_there_are_no_more_workers_than_tasks(tasks, sizes, monkeypatch):
    monkeypatch.setattr(pool, "_pools", {})
    with Workers(None, 16) as workers:
        workers.expect(100.0, tasks)
    assert [started._executor._max_workers for started in pool._pools.values()] == sizes
