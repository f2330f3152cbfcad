"""Which coefficients of the summary rest on few clusters."""

from collections.abc import Sequence

import numpy as np

from staqr.calibration.constants import Constants
from staqr.calibration.units import Way
from staqr.model.model import Model
from staqr.numerics.jit import Array
from staqr.posterior.quantile import Dependent
from staqr.propagation.joint import JointModel


def resting_on_few(
    joint: JointModel,
    ways: Sequence[Way],
    breads: Sequence[Array | None],
    refined: Array,
    dependent: Dependent,
    constants: Constants,
) -> list[str]:
    """Name the linear coefficients whose information lies in few clusters, by Kish's number."""
    model = joint.model
    names = [name for term in model.terms if term.tabulated for name in term.columns]
    ranks = np.concatenate(
        [[], *(m.ranks for m in joint.system.members if model.terms[m.term].tabulated)]
    )
    few, loads = np.zeros(len(names), bool), dependent.responses.T @ reporting(model)
    for way, by_cell in zip(ways, breads, strict=True):
        if by_cell is not None and way.cosines is None and way.sign > 0:
            shares = np.einsum("caj,aj->cj", by_cell @ loads, loads)
            few |= shares.sum(axis=0) ** 2 < constants.fewest_informing * (shares**2).sum(axis=0)
    # A column within one cluster is as bad, unless it is one of a dummy for each.
    confined = ~np.isin(ranks, refined)
    few[confined] = 2 * confined.sum() < min(way.count for way in ways)
    return [name for name, is_few in zip(names, few, strict=True) if is_few]


def reporting(model: Model) -> Array:
    """Return the matrix from the working coefficients, as rows, to those of the summary."""
    sizes = model.sizes
    shown = np.repeat([term.tabulated for term in model.terms], sizes)
    maps, start = np.zeros((len(shown), shown.sum())), 0
    for term, rows in zip(model.terms, np.split(maps, np.cumsum(sizes)[:-1]), strict=True):
        if term.tabulated:
            reported, amounts = term.report(np.eye(len(rows)), {})
            rows[:, start : (start := start + len(rows))] = reported
            for column, amount in amounts.items():
                rows[:, model.terms[0].columns.index(column)] += amount
    return maps
