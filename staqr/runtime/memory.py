"""Whether the draws of a run will fit in memory."""

import contextlib
import math
from collections.abc import Iterator
from pathlib import Path

import psutil

from staqr.errors import StaqrError

_PROCESS = Path("/proc/self")
# By the version of control groups: the files of the limit and the use, and the statistics' prefix.
_GROUP_FILES = {
    "cgroup": ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
    "cgroup2": ("memory.max", "memory.current", ""),
}


def available_bytes() -> int:
    """Return the least memory that the machine, a container or ``ulimit`` leaves this process."""
    free = int(psutil.virtual_memory().available)
    return max(min([free, *_left_in_groups(), *_left_under_ulimit()]), 0)


def _left_in_groups() -> Iterator[int]:
    for kind, folder in _groups():
        limit, used, prefix = _GROUP_FILES[kind]
        with contextlib.suppress(OSError, ValueError):  # no limit here: no file, or the word "max"
            left = int((folder / limit).read_text()) - int((folder / used).read_text())
            counts = dict(map(str.split, _lines(folder / "memory.stat")))
            # Cached files count as used, but give way.
            yield left + sum(int(counts.get(f"{prefix}{s}active_file", 0)) for s in ("", "in"))


def _groups() -> Iterator[tuple[str, Path]]:
    """Yield this process's control groups and those around them, whose limits also bind it."""
    paths = {}
    for line in _lines(_PROCESS / "cgroup"):
        _, controllers, path = line.split(":", 2)
        if not controllers or "memory" in controllers.split(","):
            paths["cgroup" if controllers else "cgroup2"] = Path(path)
    for line in _lines(_PROCESS / "mountinfo"):
        mount, _, system = line.partition(" - ")
        (root, point), kind = mount.split()[3:5], system.partition(" ")[0]
        if kind in paths:
            inner = paths[kind].relative_to(root) if paths[kind].is_relative_to(root) else Path()
            folder = Path(point.replace(r"\040", " "))
            yield from ((kind, folder / group) for group in (inner, *inner.parents))


def _lines(path: Path) -> list[str]:
    try:
        return path.read_text(errors="replace").splitlines()
    except OSError:  # not Linux
        return []


def _left_under_ulimit() -> Iterator[int]:
    process = psutil.Process()
    if hasattr(process, "rlimit"):
        used = process.memory_info()
        for kind, taken in [(psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data)]:
            if (limit := process.rlimit(kind)[0]) != psutil.RLIM_INFINITY:
                yield limit - taken


def most_draws(bytes_per_draw: int) -> int:
    """Count the draws that fit, leaving as much again for summarising and extending them."""
    return available_bytes() // (2 * bytes_per_draw)


def size_text(count: float) -> str:
    """Write a number of bytes."""
    return f"{count / 1e9:,.1f} GB" if count >= 1e9 else f"{math.ceil(count / 1e6)} MB"


def require_room(draws: int, thin: int, bytes_per_draw: int) -> None:
    """Refuse a run whose draws cannot be kept, and say what would fit."""
    most = most_draws(bytes_per_draw)
    if draws <= most:
        return
    factor = math.ceil(draws / max(most, 1))
    cure = f"draws={draws // factor}, thin={thin * factor} makes the same sweeps and fits"
    raise StaqrError(
        f"{draws:,} draws a chain take {size_text(draws * bytes_per_draw)}, more than half of "
        f"the {size_text(available_bytes())} that are free. "
        f"{cure if most else 'Use fewer chains or quantiles'}."
    )
