"""Whether the draws of a run will fit in memory."""

import math
from pathlib import Path

import psutil

from staqr.errors import StaqrError

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def available_bytes() -> int:
    """Return the memory that is free, or a container's limit if that is less."""
    limits = [int(psutil.virtual_memory().available)]
    for path in map(Path, _CONTAINER_LIMITS):
        if path.is_file() and (text := path.read_text().strip()).isdigit():
            limits.append(int(text))
    return min(limits)


def most_draws(bytes_per_draw: int) -> int:
    """Count the draws that fit, leaving as much again for summarising and extending them."""
    return available_bytes() // (2 * bytes_per_draw)


def require_room(draws: int, thin: int, bytes_per_draw: int) -> None:
    """Refuse a run whose draws cannot be kept, and say what would fit."""
    most = most_draws(bytes_per_draw)
    if draws <= most:
        return
    factor = math.ceil(draws / max(most, 1))
    cure = f"draws={draws // factor}, thin={thin * factor} makes the same sweeps and fits"
    raise StaqrError(
        f"{draws:,} draws a chain take {draws * bytes_per_draw / 1e9:,.1f} GB, more than half of "
        f"the {available_bytes() / 1e9:,.1f} GB that are free. "
        f"{cure if most else 'Use fewer chains or quantiles'}."
    )
