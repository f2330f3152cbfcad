import sys
from types import SimpleNamespace

import psutil
import pytest

import staqr
from staqr.runtime import memory
from tests.support import quick, toy

FILES = {
    "cgroup2": ("0::", "memory.max", "memory.current", "", "max"),
    "cgroup": ("4:memory:", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_", 2**63),
}


@pytest.mark.parametrize("kind", FILES)
@pytest.mark.parametrize("root", ["", "/docker/abc"])
@pytest.mark.parametrize("limited", ["", "job", "job/step"])
def test_a_limit_on_any_enclosing_group_counts_less_its_use(
    kind, root, limited, tmp_path, monkeypatch
):
    line, limit, used, prefix, none = FILES[kind]
    (mount := tmp_path / "control groups").mkdir()
    point = mount.as_posix().replace(" ", r"\040")
    (tmp_path / "cgroup").write_text(f"1:cpu:/other\n{line}{root}/job/step\n")
    (tmp_path / "mountinfo").write_text(f"36 32 0:33 {root or '/'} {point} rw - {kind} none rw\n")
    for group in ("", "job", "job/step"):
        (mount / group).mkdir(exist_ok=True)
        (mount / group / limit).write_text(f"{1000 if group == limited else none}\n")
        (mount / group / used).write_text("900\n")
        (mount / group / "memory.stat").write_text(f"anon 850\n{prefix}inactive_file 50\n")
    monkeypatch.setattr(memory, "_PROCESS", tmp_path)
    assert memory.available_bytes() == 150


def test_without_control_groups_the_machines_free_memory_counts(tmp_path, monkeypatch):
    monkeypatch.setattr(memory, "_PROCESS", tmp_path)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=1234))
    assert memory.available_bytes() == 1234


@pytest.mark.skipif(sys.platform != "linux", reason="sets a limit of Linux")
def test_draws_beyond_ulimit_are_refused():
    quick("y ~ x", toy())  # so that the limit need not hold the compiler
    process = psutil.Process()
    before = process.rlimit(psutil.RLIMIT_AS)
    process.rlimit(psutil.RLIMIT_AS, (process.memory_info().vms + 300 * 10**6, before[1]))
    try:
        with pytest.raises(staqr.StaqrError, match=r"take 480 MB, more than half of the \d+ MB"):
            quick("y ~ x", toy(), draws=10**7)
    finally:
        process.rlimit(psutil.RLIMIT_AS, before)
