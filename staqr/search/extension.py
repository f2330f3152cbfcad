"""A quick fit of a model with one more term, which goes on from the sites of the model before.

The likelihood and the other terms' priors stay as they were, so only the new term's variances move.
That takes a few iterations, and leaves nothing else by which the two fits could differ.
"""

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from staqr.model.model import Model
from staqr.numerics.variates import Random
from staqr.posterior.prior import Prior
from staqr.posterior.system import System
from staqr.propagation.iteration import Propagation
from staqr.propagation.joint import JointModel
from staqr.propagation.sites import Sites, forgetting
from staqr.propagation.solution import Solution
from staqr.search import constants
from staqr.terms.contract import State


def extended(solutions: Sequence[Solution], model: Model, new: Collection[str]) -> list[Solution]:
    """Fit each quantile of a ``model`` that has the solutions' terms, but for ``new`` ones.

    The middle quantile goes first, and each hands its variances on to its outer neighbour.
    """
    joint = _joined(solutions[0].propagation.joint, model, new)
    first = [term.start(Random.seeded(0)) for term in joint.model.terms]
    middle = int(np.argmin([abs(solution.tau - 0.5) for solution in solutions]))
    fitted: dict[int, Solution] = {}
    for k in sorted(range(len(solutions)), key=lambda k: abs(k - middle)):
        inner = fitted.get(k + (1 if k < middle else -1))
        states = _states(inner.propagation) if inner else first
        fitted[k] = _continued(solutions[k], joint, new, states)
    return [fitted[k] for k in range(len(solutions))]


def _joined(before: JointModel, model: Model, new: Collection[str]) -> JointModel:
    """Put the fitted terms, which have the knots that they need, beside the new ones."""
    old = before.model
    parts = {t.name: (t, design) for t, design in zip(old.terms, old.rows.designs, strict=True)}
    for term, design in zip(model.terms, model.rows.designs, strict=True):
        if term.name in new:
            parts[term.name] = term._unmixed(), design
    terms, designs = zip(*(parts[term.name] for term in model.terms), strict=True)
    model = replace(model, terms=terms).with_rows(replace(model.rows, designs=designs))
    loose = replace(
        before.constants,
        tolerance=constants.TOLERANCE,
        most_iterations=constants.MOST_ITERATIONS,
        longest_move=constants.LONGEST_MOVE,
        floors=(constants.FIRST_FLOOR, before.constants.floors[1]),
    )
    return JointModel.of(model, System.of(model), loose)


def _continued(
    solution: Solution, joint: JointModel, new: Collection[str], states: Sequence[State]
) -> Solution:
    before = solution.propagation
    posterior, rows, system = before.posterior, before.rows, before.joint.system
    priors = {
        term.name: (posterior.precision[member.prior], posterior.prior.mean[member.ranks])
        for term, member in zip(system.terms, system.members, strict=True)
    }
    held = {k: priors[t.name] for k, t in enumerate(joint.model.terms) if t.name not in new}
    slopes_at_zero = rows.site_slope + rows.site_precision * (before.target - rows.residual)
    sites, zero = Sites(rows.site_precision, slopes_at_zero), np.zeros(joint.system.size)
    fit = Propagation(joint, Prior(joint.system, states, held), before.target, sites, zero)
    fit.rows = forgetting(fit.rows)
    fit.settle(solution.likelihood)
    return Solution(solution.tau, solution.scale, solution.likelihood, fit)


def _states(fit: Propagation) -> Sequence[State]:
    return fit.prior.states(fit.posterior.log_variances)
