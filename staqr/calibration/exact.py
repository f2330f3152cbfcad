"""Keeping a linear model's estimate beside the exact minimiser of the check loss.

A posterior mean averages over the loss's kinks, and so differs from that minimiser by chance: by
half a standard error with 500 rows. Users check a linear fit against it, as ``rq`` reports it.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from staqr.calibration.sandwich import sampled
from staqr.calibration.scale import Calibrated
from staqr.model.model import Model
from staqr.numerics.jit import Array
from staqr.propagation.iteration import Likelihood
from staqr.sampler.level import Sandwich

_NEAR = 0.25  # standard errors that any combination of the coefficients may be from the minimiser's
# Rows beyond the quantile, for each coefficient and for one row's fit. With fewer, the minimiser
# is little more than the extreme rows, and much worse than the mean.
_PLENTY, _ENOUGH = 3.0, 0.5
_REACH = 6.0  # posterior standard deviations, within which a residual may change its sign
_FAINT = 1e-5  # of a row's weight: above the solver's tolerance, and no match for a row
_LARGEST = 100_000  # entries of a linear programme that takes a small part of the fit's time


def beside_the_minimiser(found: Calibrated, model: Model, sandwich: Sandwich) -> Sandwich:
    """Add to the shift what brings it near, if the model has no prior and plenty of rows."""
    given, response = found.sites.given, model.response
    tail = min(found.level.tau, 1 - found.level.tau)
    system, design = given.prior.system, given.prior.system.design
    if (
        given.precision.any()
        or response.sides.any()
        or response.count * tail < _PLENTY * system.size
    ):
        return sandwich
    shift = np.zeros(system.size) if sandwich.shift is None else sandwich.shift
    residual = found.sites.residual - design.product(system.in_block_order(shift))
    if (step := _to_minimiser(found, model, residual)) is None:
        return sandwich
    bread, meat = (
        system.normal(design.gram(w), given.precision) for w in (sandwich.bread, sandwich.meat)
    )
    change = design.product(system.in_block_order(step)) * (_ENOUGH * found.leverage < tail)
    pull = design.totals(sandwich.bread * change)
    distance = float(np.sqrt(pull @ meat.solve(pull)))
    if distance <= _NEAR:
        return sandwich
    share, likelihood = 1 - _NEAR / distance, Likelihood.of(found.level, response)
    signs = sampled(likelihood.rates * (found.level.tau - (residual < 0)), response)
    scores = sandwich.scores + share * (signs - sandwich.scores)
    shift = shift + share * system.in_model_order(bread.solve(pull))
    return replace(sandwich, shift=shift, scores=scores)


def _to_minimiser(found: Calibrated, model: Model, residual: Array) -> Array | None:
    """Solve the dual linear programme for the rows near the fit; None if they are too many.

    The others keep the sign of their residuals, which is checked (Portnoy and Koenker, 1997).
    """
    tau, system, spreads = (
        found.level.tau,
        found.sites.given.prior.system,
        np.sqrt(found.sites.cavity),
    )
    weights, unit = model.response.weighted(np.ones(len(residual))), float(np.median(spreads))
    weights = weights / weights.mean()
    reach = _REACH
    while True:
        near = np.abs(residual) < reach * spreads
        if np.count_nonzero(near) * system.size > _LARGEST:
            return None
        parts = [sparse.csr_array(d.distinct()[d.index[near]]) for d in model.designs]
        rows = sparse.hstack(parts).toarray().T
        sizes = np.maximum(np.abs(rows).max(axis=1, initial=0), 1e-300)
        others = system.design.totals(weights * (tau - (residual < 0)) * ~near)
        solved = _solved(
            rows / sizes[:, None],
            residual[near] / unit,
            -system.in_model_order(others) / sizes,
            np.outer(weights[near], [tau - 1, tau]),
        )
        if solved.success:
            step: Array = -solved.eqlin.marginals * unit / sizes
            after = residual - system.design.product(system.in_block_order(step))
            if (after * residual >= 0)[~near].all():
                return step
        if near.all():
            return None
        reach *= 4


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
