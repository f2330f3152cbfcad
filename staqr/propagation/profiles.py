"""The posterior of the log variances, traced along the crests of the evidence.

It is skewed, and where two variances trade off, curved. So a direction of Laplace's approximation
is followed outwards from the mode, back to the crest at every step: a *profile*. The directions are
then taken to be independent, each with the density along its profile.

Two kinds of direction are left normal, and move the coefficients in proportion (Wood, Pya and
Säfken, 2016). One is pinned down by the data. The other only shares a curve's variance out among
its places: there are many such, and at their far ends the sites would no longer hold.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from staqr.numerics.jit import Array
from staqr.posterior.gaussian import GaussianPosterior
from staqr.posterior.quantile import Profile
from staqr.posterior.variances import Slice, slices
from staqr.propagation.constants import Constants
from staqr.propagation.evidence import Evidence, FollowingSlice
from staqr.propagation.interpolation import monotone_cubic


class Traced(NamedTuple):
    """The ``profiles``, whether all of them ``closed``, and the ``linear`` directions as rows."""

    profiles: tuple[Profile, ...]
    closed: bool
    linear: Array


class _Direction(NamedTuple):
    """The ``change`` of a slice's log variances over one standard deviation.

    A walk moves the ``leading`` one, and the ``coupled`` ones, which have the ``covariance``, come
    back to the crest.
    """

    along: Slice
    change: Array
    leading: int
    coupled: Array
    covariance: Array


def trace(
    mode: GaussianPosterior, evidence: Evidence | None, doubtful: Array, constants: Constants
) -> Traced:
    """Tabulate the profiles.

    A walk uses the sites' evidence. If there is another, true ``evidence``, it uses that along
    ``doubtful`` variances, and is repeated with it where the two disagree at the last point.
    """
    sides, linear = list[_Direction](), list[Array]()
    for along in slices(mode):
        for change, direction in _directions(along, constants):
            if direction and np.abs(change).max() > constants.pinned_down:
                sides += [direction._replace(change=-change), direction]
            else:
                linear.append(along.among_all(change))

    if evidence is None:
        walks = [_walk(side.along, side, constants) for side in sides]
    else:
        walks = _checked_walks(sides, evidence, doubtful, constants)
    pairs = list(zip(walks[::2], walks[1::2], strict=True))
    profiles = tuple(
        Profile(side.along.positions, _tabulate(*pair, constants.points_per_step))
        for side, pair in zip(sides[::2], pairs, strict=True)
    )
    closed = all(_closed(*pair, constants.depth) for pair in pairs)
    return Traced(profiles, closed, np.reshape(linear, (len(linear), len(doubtful))))


def offsets(profiles: Sequence[Profile], uniforms: Array, size: int) -> Array:
    """Map rows of numbers between 0 and 1, one for each profile, to offsets from the mode."""
    total = np.zeros((size, len(uniforms)))
    for column, profile in zip(uniforms.T, profiles, strict=True):
        table = profile.table.T
        place = np.interp(column, table[0], np.arange(table.shape[1]))
        low = np.minimum(place.astype(np.int64), table.shape[1] - 2)
        first, second = table[1:, low], table[1:, low + 1]
        total[profile.positions] += first + (place - low) * (second - first)
    return total.T


def _checked_walks(
    sides: Sequence[_Direction], evidence: Evidence, doubtful: Array, constants: Constants
) -> list[list[Array]]:
    def carefully(side: _Direction) -> list[Array]:
        return _walk(FollowingSlice(evidence, side.along), side, constants)

    walks, ends = list[list[Array]](), dict[int, Array]()
    for k, side in enumerate(sides):
        exposed = side.change[0] > 0 or not side.along.shaped  # a smoother curve stays near sites
        if exposed and doubtful[side.along.positions[[side.leading, *side.coupled]]].any():
            walks.append(carefully(side))
            continue
        walks.append(_walk(side.along, side, constants))
        if exposed and np.abs(end := walks[k][-1][2:]).max() > constants.near:
            ends[k] = side.along.among_all(end)
    # Each check is a pass over the rows. If the sites hold with all curves rough, they do for each.
    of_curves = [k for k in ends if sides[k].along.shaped]
    if len(of_curves) > 2 and _sites_hold(evidence, sum(ends[k] for k in of_curves), constants)():
        ends = {k: end for k, end in ends.items() if k not in of_curves}
    for k, hold in [(k, _sites_hold(evidence, end, constants)) for k, end in ends.items()]:
        walks[k] = walks[k] if hold() else carefully(sides[k])
    return walks


def _sites_hold(evidence: Evidence, offset: Any, constants: Constants) -> Callable[[], bool]:
    """Ask whether the sites' evidence misses only a small share of its fall at an offset."""
    moved = evidence.mode.at(evidence.mode.log_variances + offset)
    fall = max(evidence.mode.log_evidence - moved.log_evidence, constants.depth)
    error = evidence.error_of_sites(moved)
    return lambda: abs(error()) < constants.tolerated * fall


def _directions(along: Slice, constants: Constants) -> Iterator[tuple[Array, _Direction | None]]:
    """Yield the columns of a root of Laplace's covariance, and how any of them is followed.

    That is its pivoted Cholesky factor, the widest first. Of an adaptive curve only the first
    variance is followed, with the others held.
    """
    covariance = along.laplace_covariance()
    curvature, every = np.linalg.inv(covariance), np.arange(len(covariance))
    if along.shaped:
        change = (every == 0) / np.sqrt(curvature[0, 0])
        yield change, _Direction(along, change, 0, every[:0], curvature[:0, :0])
        rest = np.linalg.solve(np.linalg.cholesky(covariance[1:, 1:]), covariance[1:])
        yield from ((row, None) for row in rest)
        return
    for j in np.argsort(-covariance.diagonal()).tolist():
        change = covariance[j] / np.sqrt(covariance[j, j])
        involved = change**2 > constants.coupled**2 * covariance.diagonal() + 1e-12
        coupled = np.flatnonzero(involved & (every != j))
        covariance, crest = covariance - np.outer(change, change), curvature[coupled][:, coupled]
        yield change, _Direction(along, change, j, coupled, np.linalg.inv(crest))


def _walk(along: Slice, direction: _Direction, constants: Constants) -> list[Array]:
    """Follow one side of a profile; return for each step its distance, log density and offset.

    Laplace's approximation can be far off. So steps grow on a plateau, and one over a cliff is
    followed by one to its edge.
    """
    change, coupled, nodes = direction.change, direction.coupled, list[Array]()
    step = change * min(constants.step, constants.longest_step / abs(change[direction.leading]))
    offset, walked, length, last, top = np.zeros(len(step)), 0.0, 1.0, 0.0, 0.0

    def visit(ahead: float) -> Array:
        reached = offset + ahead * step
        density, gradient = along.at(reached, slope=len(coupled) > 0)
        if len(coupled):  # a Newton step back to the crest, of one standard deviation at most
            move = direction.covariance @ (slope := gradient[coupled])
            gain = float(move @ slope)
            share = 1 / max(gain**0.5, *np.abs(move).tolist(), 1.0)
            density += min(gain * share * (1 - share / 2), 1.0)
            reached[coupled] += share * move
        return np.concatenate([[walked + ahead, density], reached])

    while len(nodes) < constants.most_steps and last > top - constants.depth:
        node = visit(length)
        if node[1] < last - constants.cliff:
            return [*nodes, visit(length / 2), node]
        nodes.append(node)
        step, offset, walked = (node[2:] - offset) / length, node[2:], node[0]
        if abs(node[1] - last) < 1 and 1.5 * length * np.abs(step).max() < constants.longest_step:
            length *= 1.5
        last, top = node[1], max(top, node[1])
    return nodes


def _closed(down: list[Array], up: list[Array], depth: float) -> bool:
    top = max(0.0, *(node[1] for node in down + up))
    return bool(max(down[-1][1], up[-1][1]) < top - depth / 2 and top < 2 * depth)


def _tabulate(down: list[Array], up: list[Array], points_per_step: int) -> Array:
    """Interpolate the two sides of a profile."""
    path = np.array([*down[::-1], np.zeros(len(up[0])), *up])
    steps = path[:, 0] * np.sign(np.arange(len(path)) - len(down))
    fine = np.linspace(steps[0], steps[-1], points_per_step * len(steps))
    # The signed root of the fall is a straight line for a normal density, and tame beside a cliff.
    falls = path[:, 1].max() - path[:, 1]
    path[:, 1] = np.sqrt(falls) * np.sign(steps - steps[falls.argmin()])
    values = monotone_cubic(steps, path[:, 1:], fine)
    density = np.exp(-(values[:, 0] ** 2))
    shares = np.append(0, np.cumsum(density[1:] + density[:-1]))
    return np.column_stack([shares / shares[-1], values[:, 1:]])
