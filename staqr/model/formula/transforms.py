"""Patsy's transforms that learn from the data, with what they learned as plain numbers."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import patsy

from staqr.errors import counted, warn
from staqr.model.formula import constants
from staqr.numerics.jit import Array
from staqr.partitions.tally import Moments

STATEFUL = ("center", "standardize", "scale", "bs", "cr", "cc")

Memory = dict[str, dict[str, Any]]
"""What each call of a transform such as ``center(x)`` learned from the training data."""

TICKS = " ticks"
"""The key under which a memory of format version 1 has each time column's units per day."""

# Our name for each of patsy's attributes. Those that share one belong to different transforms.
_FACTS = {
    "_sum": "total",
    "_count": "count",
    "current_n": "count",
    "current_mean": "mean",
    "current_M2": "squares",
    "_degree": "degree",
    "_all_knots": "knots",
    "_constraints": "constraints",
}


def facts(state: Mapping[str, Any]) -> dict[str, Any]:
    """Rename a transform's attributes, and round its extended floats, which some machines lack."""
    return {
        _FACTS[name]: value.astype(np.float64) if isinstance(value, np.ndarray) else value
        for name, value in state.items()
        if name in _FACTS
    }


def with_moments(learned: Mapping[str, Any], moments: Moments) -> dict[str, Any]:
    """Set the facts of ``center`` or ``standardize`` to those of some rows."""
    known = {"count": moments.n_rows, "total": moments.n_rows * moments.means}
    known |= {"mean": moments.means, "squares": moments.squares}
    return {name: known[name] for name in learned}


def transformed(
    name: str, arguments: Sequence[Any], named: Mapping[str, Any], memory: Memory, key: str
) -> Array:
    """Apply a transform. Unless ``memory`` has the ``key``, it learns from these arguments."""
    if name in ("bs", "cr", "cc"):
        sizes = [*arguments[1:], named.get("df"), named.get("degree")]
        most = constants.MOST_BASIS_FUNCTIONS
        if any(isinstance(size, int | float) and size > most for size in sizes):
            raise ValueError(f"at most {most} basis functions; use s() instead")
    transform = getattr(patsy, name).__patsy_stateful_transform__()
    if key not in memory:
        transform.memorize_chunk(*arguments, **named)
        transform.memorize_finish()
        memory[key] = facts(vars(transform))
    for attribute, fact in _FACTS.items():
        if fact in memory[key]:
            setattr(transform, attribute, memory[key][fact])

    def at(x: Array) -> Array:
        return np.asarray(transform.transform(x, *arguments[1:], **named), dtype=np.float64)

    x = arguments[0]
    return _continued(at, x, memory[key]["knots"], key) if name == "bs" else at(x)


def _continued(basis: Callable[[Array], Array], x: Array, knots: Array, user: str) -> Array:
    """Evaluate B-splines, and beyond their knots, where patsy stops, go on along the tangent."""
    low, high = np.min(knots), np.max(knots)
    values = basis(inside := np.clip(x, low, high))
    if (beyond := (x < low) | (x > high)).any():
        warn(
            f"{user}: {counted(len(np.unique(x[beyond])), 'distinct value')} outside the fitted "
            f"range {low:g} to {high:g}; the curve goes on as a straight line."
        )
        gaps = (x - inside)[beyond]
        steps = np.sign(gaps) * (high - low) * constants.TANGENT_STEP
        values[beyond] += (values[beyond] - basis(inside[beyond] - steps)) * (gaps / steps)[:, None]
    return values
