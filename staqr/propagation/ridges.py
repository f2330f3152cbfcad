"""The posterior of the log variances, traced along the ridges of the evidence.

It is skewed, and where two variances trade off, curved. So each direction of Laplace's
approximation is followed outwards from the mode, back to the crest at every step. The directions
are then taken to be independent, each with the density that was found along it.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np

from staqr.numerics.jit import Array
from staqr.propagation.audit import Audit
from staqr.propagation.evidence import Given

_DEPTH = 4.0  # fall of the log density at which a ridge ends; a normal has 0.2% beyond
_MOST_STEPS = 10
_CLIFF = 4.0  # fall in one step that is too coarse
_STEP, _LONGEST_STEP = 1.4, 2.5  # in standard deviations, and of a log variance
_COUPLED = 0.25  # correlation from which a coordinate is brought back to the crest
_NEAR = 1.0  # move of a log variance within which no row's fit gets far from its site
_OFF = 0.25  # share of its fall by which a walk may be wrong; that is an eighth of its spread
_FINE = 10  # points for each step, at which the density is interpolated

Explorer = Callable[[Array], tuple[Given, float]]
"""From a point to the posterior there, and its log evidence less that at the mode."""


def trace(
    mode: Given, explorer: Callable[[], Explorer], audit: Audit, doubtful: Array
) -> tuple[tuple[Array, ...], bool]:
    """Tabulate the ridges, widest coordinate first, and tell whether each came to an end.

    A table's rows hold a cumulative share and then the offset from the mode. Where the sites do not
    hold, a walk takes an ``explorer``: along ``doubtful`` coordinates, and wherever the ``audit``
    finds fault with the last point of a walk without one.
    """
    last = mode

    def plain(point: Array) -> tuple[Given, float]:
        nonlocal last
        return (last := mode.at(point)), last.log_evidence - mode.log_evidence

    sides, walks, audits = list(_sides(mode)), [], {}
    for k, (walk, involved) in enumerate(sides):
        careful = doubtful[involved].any()
        walks.append(walk(explorer() if careful else plain))
        if not careful and np.abs(last.point - mode.point).max() > _NEAR:
            audits[k] = audit.ask(last), max(mode.log_evidence - last.log_evidence, _DEPTH)
    for k, (error, fall) in audits.items():
        if not abs(error()) < _OFF * fall:
            walks[k] = sides[k][0](explorer())
    pairs = list(zip(walks[::2], walks[1::2], strict=True))
    return tuple(_tabulate(*pair) for pair in pairs), all(_closed(*pair) for pair in pairs)


def _sides(mode: Given) -> Iterator[tuple[Callable[[Explorer], list[Array]], Array]]:
    """Yield the walks down and up each ridge, with the coordinates that they involve."""
    spread = mode.spread() if len(mode.point) else np.empty((0, 0))
    curvature = np.linalg.inv(spread)
    for j in np.argsort(-spread.diagonal()):
        direction = spread[j] / np.sqrt(spread[j, j])
        strong = direction**2 > _COUPLED**2 * spread.diagonal() + 1e-12
        coupled = np.setdiff1d(np.flatnonzero(strong), j)
        spread = spread - np.outer(direction, direction)
        step = direction * min(_STEP, _LONGEST_STEP / direction[j])
        crest = coupled, curvature[np.ix_(coupled, coupled)]
        for sign in (-1, 1):
            yield partial(_walk, mode.point, sign * step, *crest), strong


def _closed(down: list[Array], up: list[Array]) -> bool:
    top = max(0.0, *(node[1] for node in down + up))
    return bool(max(down[-1][1], up[-1][1]) < top - _DEPTH / 2 and top < 2 * _DEPTH)


def offsets(tables: Sequence[Array], uniforms: Array) -> Array:
    """Map rows of numbers between 0 and 1, one for each ridge, to offsets from the mode."""
    total = np.zeros(uniforms.shape)
    for column, table in zip(uniforms.T, tables, strict=True):
        place, part = np.divmod(np.interp(column, table[:, 0], np.arange(len(table))), 1)
        low = place.astype(np.int64)
        first, second = table[low, 1:], table[np.minimum(low + 1, len(table) - 1), 1:]
        total += first + part[:, None] * (second - first)
    return total


def _walk(
    mode: Array, step: Array, coupled: Array, curvature: Array, explore: Explorer
) -> list[Array]:
    """Follow one side of a ridge; return for each step its distance, log density and offset.

    Laplace's approximation can be far off. So steps grow on a plateau, and one over a cliff is
    followed by one to its edge.
    """
    found: list[Array] = []
    offset, walked, length, last, top = np.zeros(len(step)), 0.0, 1.0, 0.0, 0.0

    def visit(ahead: float) -> Array:
        reached = offset + ahead * step
        here, density = explore(mode + reached)
        if len(coupled):
            slope = here.gradient(coupled)
            move = np.linalg.solve(curvature, slope)
            move /= max(np.sqrt(move @ curvature @ move), np.abs(move).max(), 1.0)
            density += min(float(move @ (slope - curvature @ move / 2)), 1.0)
            reached[coupled] += move
        return np.array([walked + ahead, density, *reached])

    while len(found) < _MOST_STEPS and last > top - _DEPTH:
        node = visit(length)
        if node[1] < last - _CLIFF:
            return [*found, visit(length / 2), node]
        found.append(node)
        step, offset, walked = (node[2:] - offset) / length, node[2:], node[0]
        if abs(node[1] - last) < 1 and 1.5 * length * np.abs(step).max() < _LONGEST_STEP:
            length *= 1.5
        last, top = node[1], max(top, node[1])
    return found


def _tabulate(down: list[Array], up: list[Array]) -> Array:
    """Interpolate the two sides of a ridge."""
    from scipy.interpolate import PchipInterpolator

    path = np.array([*down[::-1], np.zeros(len(up[0])), *up])
    steps = path[:, 0] * np.sign(np.arange(len(path)) - len(down))
    fine = np.linspace(steps[0], steps[-1], _FINE * len(steps))
    # The signed root of the fall is a straight line for a normal density, and tame beside a cliff.
    falls = path[:, 1].max() - path[:, 1]
    path[:, 1] = np.sqrt(falls) * np.sign(steps - steps[falls.argmin()])
    values = PchipInterpolator(steps, path[:, 1:])(fine)
    density = np.exp(-(values[:, 0] ** 2))
    shares = np.append(0, np.cumsum(density[1:] + density[:-1]))
    return np.column_stack([shares / shares[-1], values[:, 1:]])
