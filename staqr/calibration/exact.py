"""Keeping a linear model's estimate beside the exact minimiser of the check loss.

A posterior mean averages over the loss's kinks, and so differs from that minimiser by chance: by
half a standard error with 500 rows. Users check a linear fit against it, as ``rq`` reports it.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from staqr.calibration.sandwich import Robust, sampled
from staqr.calibration.scale import Calibrated
from staqr.calibration.sharpening import less_product
from staqr.model.response import Response
from staqr.numerics.design import Design
from staqr.numerics.jit import Array
from staqr.numerics.joint import JointDesign
from staqr.partitions.parts import Parts
from staqr.partitions.tally import Tally
from staqr.posterior.level import Level
from staqr.propagation.rows import Likelihood

_NEAR = 0.25  # standard errors that any combination of the coefficients may be from the minimiser's
# Rows beyond the quantile, for each coefficient and for one row's fit. With fewer, the minimiser
# is little more than the extreme rows, and much worse than the mean.
_PLENTY, _ENOUGH = 3.0, 0.5
_REACH = 6.0  # posterior standard deviations, within which a residual may change its sign
_FAINT = 1e-5  # of a row's weight: above the solver's tolerance, and no match for a row
_LARGEST = 100_000  # entries of a linear programme that takes a small part of the fit's time


def beside_the_minimiser(
    found: Calibrated, designs: Parts[Sequence[Design]], robust: Robust
) -> Robust:
    """Add to the shift what brings it near, if the model has no prior and plenty of rows."""
    system, precision, tail = (
        found.system,
        found.sites.given.precision,
        min(found.tau, 1 - found.tau),
    )
    design, response = system.design, system.response
    if (
        precision.any()
        or system.count * tail < _PLENTY * system.size
        or (system.censored and response.total(lambda own: np.count_nonzero(own.sides)))
    ):
        return robust
    shift = np.zeros(system.size) if robust.shift is None else robust.shift
    residual = found.sites.rows.map(lambda own: own.residual)
    residual = residual.map(less_product, design, system.in_block_order(shift))
    if (step := _to_minimiser(found, designs, residual)) is None:
        return robust
    bread, meat = (system.normal(gram, precision) for gram in (robust.bread_gram, robust.meat_gram))
    pull = design.total(_pull, system.in_block_order(step), robust.bread, found.leverage, tail)
    distance = float(np.sqrt(pull @ meat.solve(pull)))
    if distance <= _NEAR:
        return robust
    share = 1 - _NEAR / distance
    signs = found.level.map(_signs, response, residual).map(sampled, response, system.rows)
    scores = robust.scores.map(lambda own, exact: own + share * (exact - own), signs)
    shift = shift + share * system.in_model_order(bread.solve(pull))
    return replace(robust, shift=shift, scores=scores)


def _pull(design: JointDesign, step: Array, bread: Array, leverage: Array, tail: float) -> Array:
    return design.totals(bread * design.product(step) * (_ENOUGH * leverage < tail))


def _signs(level: Level, response: Response, residual: Array) -> Array:
    return np.asarray(Likelihood.of(level, response).rates * (level.tau - (residual < 0)))


def _to_minimiser(
    found: Calibrated, designs: Parts[Sequence[Design]], residual: Parts[Array]
) -> Array | None:
    """Solve the dual linear programme for the rows near the fit; None if they are too many.

    The others keep the sign of their residuals, which is checked (Portnoy and Koenker, 1997).
    """
    tau, system, reach = found.tau, found.system, _REACH
    spreads = found.sites.rows.map(lambda own: np.sqrt(own.cavity))
    weights = system.response.map(_shares, system.count / system.rows)
    while True:
        near = residual.map(lambda own, its, within: np.abs(own) < within * its, spreads, reach)
        if (count := near.total(np.count_nonzero)) * system.size > _LARGEST:
            return None
        tally = spreads.later(Tally.of)
        others = system.design.total(_others, residual, weights, near, tau)
        solve = partial(_step, tau, system.in_model_order(others), float(tally().quantiles(0.5)))
        if (step := designs.gathered(solve, _near_rows, residual, weights, near)) is not None:
            after = residual.map(less_product, system.design, system.in_block_order(step))
            if not after.total(lambda own, was, at: (own * was < 0)[~at].sum(), residual, near):
                return step
        if count == system.rows:
            return None
        reach *= 4


def _shares(response: Response, mean: float) -> Array:
    return response.weighted(np.ones(len(response.values))) / mean


def _others(design: JointDesign, residual: Array, weights: Array, near: Array, tau: float) -> Array:
    return design.totals(weights * (tau - (residual < 0)) * ~near)


def _near_rows(designs: Sequence[Design], residual: Array, weights: Array, near: Array) -> Array:
    parts = [sparse.csr_array(own[index[near]]) for own, index in (d.unsorted() for d in designs)]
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
    each row gets a faint twin that lies on the fit.
    """
    from scipy.optimize import linprog

    solve = partial(linprog, b_eq=balance, options={"presolve": False})
    solved = solve(-residual, A_eq=columns, bounds=bounds)
    if not solved.success:
        return solved
    room = np.minimum(solved.x - bounds[:, 0], bounds[:, 1] - solved.x)
    if np.count_nonzero(room > 1e-9) >= len(columns):
        return solved
    twins = _FAINT * np.outer(np.ptp(bounds, axis=1), [-1, 1])
    costs = np.append(-residual, np.zeros(len(residual)))
    return solve(costs, A_eq=np.tile(columns, 2), bounds=np.concatenate([bounds, twins]))
