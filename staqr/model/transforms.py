"""Patsy's transforms that learn from the data, with what they learned as plain numbers."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import patsy

from staqr.numerics.jit import Array

STATEFUL = ("center", "standardize", "scale", "bs", "cr", "cc")
MOST_BASIS_FUNCTIONS = 1000

Memory = dict[str, dict[str, Any]]
"""What each call of a transform such as ``center(x)`` learned from the training data."""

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


def transformed(
    name: str, arguments: Sequence[Any], named: Mapping[str, Any], memory: Memory, key: str
) -> Array:
    """Apply a transform. Unless ``memory`` has the ``key``, it learns from these arguments."""
    if name in ("bs", "cr", "cc"):
        sizes = [*arguments[1:], named.get("df"), named.get("degree")]
        if any(isinstance(size, int | float) and size > MOST_BASIS_FUNCTIONS for size in sizes):
            raise ValueError(f"at most {MOST_BASIS_FUNCTIONS} basis functions; use s() instead")
    transform = getattr(patsy, name).__patsy_stateful_transform__()
    if key not in memory:
        transform.memorize_chunk(*arguments, **named)
        transform.memorize_finish()
        memory[key] = facts(vars(transform))
    for attribute, fact in _FACTS.items():
        if fact in memory[key]:
            setattr(transform, attribute, memory[key][fact])
    return np.asarray(transform.transform(*arguments, **named), dtype=np.float64)
