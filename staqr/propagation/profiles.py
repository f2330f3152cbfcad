"""The posterior of the log variances, traced along the crests of the evidence.

It is skewed, and where two variances trade off, curved. So each direction of Laplace's
approximation is followed outwards from the mode, back to the crest at every step: a *profile*. The
directions are then taken to be independent, each with the density along its profile.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from staqr.numerics.jit import Array
from staqr.posterior.gaussian import GaussianPosterior
from staqr.propagation.constants import Constants
from staqr.propagation.evidence import Evidence, Explorer


class _Side(NamedTuple):
    """Half a profile: its first ``step``, and the variances that are ``involved`` in it.

    All of those but the leading one are ``coupled``, and have the ``curvature``.
    """

    step: Array
    involved: Array
    coupled: Array
    curvature: Array


def trace(
    evidence: Evidence, doubtful: Array, constants: Constants
) -> tuple[tuple[Array, ...], bool]:
    """Tabulate the profiles, the widest first, and tell whether each came to an end.

    A table's rows hold a cumulative probability and then the offset from the mode. A walk uses the
    sites' evidence. It takes the true one along ``doubtful`` variances, and is repeated with it if
    the two disagree at its last point.
    """
    last = mode = evidence.mode

    def by_sites(log_variances: Array) -> tuple[GaussianPosterior, float]:
        nonlocal last
        return (last := mode.at(log_variances)), last.log_evidence - mode.log_evidence

    sides, walks, errors = list(_sides(mode, constants)), [], {}
    for k, side in enumerate(sides):
        careful = doubtful[side.involved].any()
        walks.append(_walk(mode, side, evidence.explorer() if careful else by_sites, constants))
        if not careful and np.abs(last.log_variances - mode.log_variances).max() > constants.near:
            fall = max(mode.log_evidence - last.log_evidence, constants.depth)
            errors[k] = evidence.error_of_sites(last), constants.tolerated * fall
    for k, (error, tolerated) in errors.items():
        if not abs(error()) < tolerated:
            walks[k] = _walk(mode, sides[k], evidence.explorer(), constants)
    pairs = list(zip(walks[::2], walks[1::2], strict=True))
    tables = tuple(_tabulate(*pair, constants.points_per_step) for pair in pairs)
    return tables, all(_closed(*pair, constants.depth) for pair in pairs)


def offsets(tables: Sequence[Array], uniforms: Array) -> Array:
    """Map rows of numbers between 0 and 1, one for each profile, to offsets from the mode."""
    total = np.zeros(uniforms.shape)
    for column, table in zip(uniforms.T, tables, strict=True):
        place, part = np.divmod(np.interp(column, table[:, 0], np.arange(len(table))), 1)
        low = place.astype(np.int64)
        first, second = table[low, 1:], table[np.minimum(low + 1, len(table) - 1), 1:]
        total += first + part[:, None] * (second - first)
    return total


def _sides(mode: GaussianPosterior, constants: Constants) -> Iterator[_Side]:
    """Yield both sides of each column of the covariance's pivoted Cholesky factor."""
    covariance = mode.laplace_covariance() if len(mode.log_variances) else np.empty((0, 0))
    curvature = np.linalg.inv(covariance)
    for j in np.argsort(-covariance.diagonal()):
        direction = covariance[j] / np.sqrt(covariance[j, j])
        involved = direction**2 > constants.coupled**2 * covariance.diagonal() + 1e-12
        coupled = np.setdiff1d(np.flatnonzero(involved), j)
        covariance = covariance - np.outer(direction, direction)
        step = direction * min(constants.step, constants.longest_step / direction[j])
        for sign in (-1, 1):
            yield _Side(sign * step, involved, coupled, curvature[np.ix_(coupled, coupled)])


def _walk(
    mode: GaussianPosterior, side: _Side, explore: Explorer, constants: Constants
) -> list[Array]:
    """Follow one side of a profile; return for each step its distance, log density and offset.

    Laplace's approximation can be far off. So steps grow on a plateau, and one over a cliff is
    followed by one to its edge.
    """
    (step, _, coupled, curvature), nodes = side, list[Array]()
    offset, walked, length, last, top = np.zeros(len(step)), 0.0, 1.0, 0.0, 0.0

    def visit(ahead: float) -> Array:
        reached = offset + ahead * step
        here, density = explore(mode.log_variances + reached)
        if len(coupled):  # a Newton step back to the crest, of one standard deviation at most
            slope = here.gradient(coupled)
            move = np.linalg.solve(curvature, slope)
            move /= max(np.sqrt(move @ curvature @ move), np.abs(move).max(), 1.0)
            density += min(float(move @ (slope - curvature @ move / 2)), 1.0)
            reached[coupled] += move
        return np.array([walked + ahead, density, *reached])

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
    from scipy.interpolate import PchipInterpolator

    path = np.array([*down[::-1], np.zeros(len(up[0])), *up])
    steps = path[:, 0] * np.sign(np.arange(len(path)) - len(down))
    fine = np.linspace(steps[0], steps[-1], points_per_step * len(steps))
    # The signed root of the fall is a straight line for a normal density, and tame beside a cliff.
    falls = path[:, 1].max() - path[:, 1]
    path[:, 1] = np.sqrt(falls) * np.sign(steps - steps[falls.argmin()])
    values = PchipInterpolator(steps, path[:, 1:])(fine)
    density = np.exp(-(values[:, 0] ** 2))
    shares = np.append(0, np.cumsum(density[1:] + density[:-1]))
    return np.column_stack([shares / shares[-1], values[:, 1:]])
