"""The options that users of mgcv write."""

from typing import Any

from staqr.errors import StaqrError, require_integer

_INSTEAD = {
    "cc cp": "For a cyclic curve, give the period: s(x, cyclic=(0, 24)).",
    "re": "For random effects, write (1 | group).",
    "mrf": "For a field, write mrf(region).",
    "fs sz": "For departures from a common curve, write s(x) + s(x, by=g) + g.",
    "mpi": "Write shape='increasing'.",
    "mpd": "Write shape='decreasing'.",
    "cx": "Write shape='convex'.",
    "cv": "Write shape='concave'.",
}


def basis_hint(call: str, code: str) -> StaqrError:
    """Say what takes the place of a ``bs=``."""
    hints = (hint for names, hint in _INSTEAD.items() if code.strip("'\"") in names.split())
    hint = next(hints, "Leave it out; k= sets the number of basis functions.")
    return StaqrError(f"{call}: there is no bs=, since every smooth is a P-spline. {hint}")


def with_knots(call: str, options: dict[str, Any], *, pair: bool) -> dict[str, Any]:
    """Replace ``k``, the number of basis functions, by the knots and the degree that give it."""
    if "knots" in options:
        raise StaqrError(f"{call}: give k= or knots=, not both.")
    rest, cyclic = dict(options), options.get("cyclic") is not None
    asked = rest.pop("k")
    several = pair and isinstance(asked, list | tuple)
    sizes = [require_integer(f"{call}: k", k, 3) for k in (asked if several else [asked])]
    # Three knots are the fewest, and under five functions they leave no room for cubic pieces.
    degree = rest.setdefault("degree", min(3, min(sizes, default=5) - 2))
    degree = require_integer(f"{call}: degree", degree, 1, min(sizes, default=5) - 2)
    knots = [k + 1 - (0 if cyclic else degree) for k in sizes]
    return rest | {"knots": tuple(knots) if several else knots[0]}
