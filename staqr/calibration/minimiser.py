"""Keeping a linear model's estimate beside the exact minimiser of the check loss.

A posterior mean averages over the loss's kinks, and so differs from that minimiser by chance: by
half a standard error with 500 rows. Users check a linear fit against it, as ``rq`` reports it.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from staqr.calibration.constants import Constants
from staqr.calibration.scale import CalibratedSolution
from staqr.model.responses.observations import Observations
from staqr.numerics.design import Design
from staqr.numerics.jit import Array
from staqr.numerics.joint import JointDesign
from staqr.partitions.merging import count_marked
from staqr.partitions.sharded import gathered, later, rowwise, summed
from staqr.partitions.tally import Tally
from staqr.posterior.likelihood import WorkingLikelihood
from staqr.propagation.joint import residual_after


def towards_minimiser(
    solution: CalibratedSolution,
    shift: Array,
    bread_weights: Array,
    bread: Array,
    meat: Array,
    constants: Constants,
) -> tuple[Array, Array]:
    """Return the ``shift`` that brings the estimate near, and the rows' scores at that estimate.

    It stays as it is unless the model has no prior and plenty of rows: with fewer, the minimiser
    is little more than the extreme rows. Distance is measured in the sandwich's standard errors.
    """
    joint, rows = solution.propagation.joint, solution.propagation.rows
    system, precision = joint.system, solution.propagation.posterior.precision
    tail, unmoved = min(solution.tau, 1 - solution.tau), (shift, rows.site_slope)
    if (
        precision.any()
        or joint.model.training.count * tail < constants.plenty * system.size
        or (joint.model.response.bounded and count_marked(joint.observed.sides))
    ):
        return unmoved
    residual = residual_after(rows.residual, joint.design, shift)
    if (step := _to_minimiser(solution, residual, constants)) is None:
        return unmoved
    pull = _pull(joint.design, step, bread_weights, solution.leverage, tail, constants.enough)
    distance = float(np.sqrt(pull @ system.normal(meat, precision).solve(pull)))
    if distance <= constants.near_minimiser:
        return unmoved
    share = 1 - constants.near_minimiser / distance
    scores = _mixed_scores(solution.likelihood, rows.site_slope, residual, share)
    return shift + share * system.normal(bread, precision).solve(pull), scores


@summed
def _pull(
    design: JointDesign, step: Array, bread: Array, leverage: Array, tail: float, enough: float
) -> Array:
    """Return ``B step``, over the rows whose fit has ``enough`` others in its tail."""
    return design.totals(bread * design.product(step) * (enough * leverage < tail))


@rowwise
def _mixed_scores(
    likelihood: WorkingLikelihood, smoothed: Array, residual: Array, share: float
) -> Array:
    exact = likelihood.site_inverse_scales * (likelihood.tau - (residual < 0))
    return np.asarray(smoothed + share * (exact - smoothed))


def _to_minimiser(
    solution: CalibratedSolution, residual: Array, constants: Constants
) -> Array | None:
    """Solve the dual linear programme for the rows near the fit; None if they are too many.

    The others keep the sign of their residuals, which is checked (Portnoy and Koenker, 1997).
    """
    joint, tau, reach = solution.propagation.joint, solution.tau, constants.sign_reach
    model, system = joint.model, joint.system
    spreads = _root(solution.propagation.rows.cavity_variance)
    weights = _relative_weights(joint.observed, model.training.count / model.n_rows)
    while True:
        near = _within(residual, spreads, reach)
        if (count := count_marked(near)) * system.size > constants.largest_programme:
            return None
        tally = later(Tally.of, spreads)
        others = system.in_model_order(_far_score(joint.design, residual, weights, near, tau))
        solve = partial(_step, tau, others, float(tally().quantiles(0.5)))
        step = gathered(solve, _near_rows(model.rows.designs, residual, weights, near))
        if step is not None:
            step = system.in_block_order(step)
            if not _count_flips(residual, residual_after(residual, joint.design, step), near):
                return step
        if count == model.n_rows:
            return None
        reach *= 4


@rowwise
def _root(variance: Array) -> Array:
    return np.asarray(np.sqrt(variance))


@rowwise
def _within(residual: Array, spreads: Array, reach: float) -> Array:
    return np.asarray(np.abs(residual) < reach * spreads)


@rowwise
def _relative_weights(observed: Observations, mean: float) -> Array:
    return observed.weighted(np.ones(len(observed.values))) / mean


@summed
def _far_score(
    design: JointDesign, residual: Array, weights: Array, near: Array, tau: float
) -> Array:
    return design.totals(weights * (tau - (residual < 0)) * ~near)


@summed
def _count_flips(before: Array, after: Array, near: Array) -> int:
    return int((before * after < 0)[~near].sum())


@rowwise
def _near_rows(designs: Sequence[Design], residual: Array, weights: Array, near: Array) -> Array:
    pairs = (design.unsorted() for design in designs)
    parts = [sparse.csr_array(matrix[index[near]]) for matrix, index in pairs]
    return np.column_stack([residual[near], weights[near], sparse.hstack(parts).toarray()])


def _step(tau: float, others: Array, unit: float, near: list[Array]) -> Array | None:
    columns = np.concatenate(near).T
    residual, weights, rows = columns[0], columns[1], columns[2:]
    sizes = np.maximum(np.abs(rows).max(axis=1, initial=0), 1e-300)
    bounds = np.outer(weights, [tau - 1, tau])
    solved = _solved(rows / sizes[:, None], residual / unit, -others / sizes, bounds)
    return -solved.eqlin.marginals * unit / sizes if solved.success else None


def _solved(columns: Array, residual: Array, balance: Array, bounds: Array) -> Any:
    """Solve the programme. Of several minimisers, take the nearest to the fit.

    Factors often have several, and a solver's choice would depend on how they are coded. So then
    each row gets a twin that lies on the fit, with a weight just above the solver's tolerance.
    """
    from scipy.optimize import linprog

    solve = partial(linprog, b_eq=balance, options={"presolve": False})
    solved = solve(-residual, A_eq=columns, bounds=bounds)
    if not solved.success:
        return solved
    room = np.minimum(solved.x - bounds[:, 0], bounds[:, 1] - solved.x)
    if np.count_nonzero(room > 1e-9) >= len(columns):
        return solved
    twins = 1e-5 * np.outer(np.ptp(bounds, axis=1), [-1, 1])
    costs = np.append(-residual, np.zeros(len(residual)))
    return solve(costs, A_eq=np.tile(columns, 2), bounds=np.concatenate([bounds, twins]))
