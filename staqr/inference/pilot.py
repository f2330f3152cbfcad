"""Normal stand-ins for the priors that only a chain can fit, from a short one on the sites."""

from collections.abc import Sequence

import numpy as np

from staqr.errors import collecting
from staqr.inference.options import Options
from staqr.inference.sites import SiteModel, SiteProblem
from staqr.numerics.jit import Array
from staqr.posterior.condensed import Condensed
from staqr.posterior.gaussian import GaussianPosterior
from staqr.posterior.prior import Prior, absent_precision
from staqr.posterior.quantile import StandIns
from staqr.propagation.joint import JointModel
from staqr.propagation.solution import Solution
from staqr.propagation.start import LeastSquares
from staqr.sampler.state import Chain, first_state
from staqr.sampler.sweep import Sweep
from staqr.terms.contract import State, Term


def at_mean(joint: JointModel, chosen: Sequence[int], options: Options) -> StandIns:
    """Return first stand-ins for the ``chosen`` terms, from least squares."""
    model, first = joint.model, LeastSquares.of(joint, {})
    sites = SiteModel(model, chosen, options.schedule.cholesky, options.constants)
    if sites.condenses:
        prepared = sites.at(first.posterior, None, 0.5, model.response.unit)
    else:
        precision = joint.observed.weighted(np.ones(model.n_rows)) / first.noise
        prepared = sites.of_values(first.target, precision)
    return _stand_ins(prepared, chosen, first.posterior, options)


def at_solution(solution: Solution, chosen: Sequence[int], options: Options) -> StandIns:
    """Return stand-ins under one quantile's sites."""
    fit = solution.propagation
    sites = SiteModel(fit.joint.model, chosen, options.schedule.cholesky, options.constants)
    prepared = sites.at(fit.posterior, fit.rows, solution.tau, solution.scale)
    return _stand_ins(prepared, chosen, fit.posterior, options)


@collecting()  # whatever a pilot has to say, the main run says again
def _stand_ins(
    prepared: SiteProblem, chosen: Sequence[int], posterior: GaussianPosterior, options: Options
) -> StandIns:
    """Average each prior over a chain; or if it is not normal given its state, the squares."""
    problem, schedule, constants = prepared.problem, options.schedule, options.constants
    first = first_state(problem, schedule.seed, schedule.chains)
    sweep = Sweep(chain := Chain(problem, first, constants.pilot_warmup))
    states, coefficients = [], []
    while chain.sweeps < constants.pilot_warmup + constants.pilot_draws:
        sweep()
        if chain.sweeps > constants.pilot_warmup:
            states.append(tuple(chain.hyperparameters))
            coefficients.append([part.copy() for part in chain.parts])

    stand_ins, drawn, system = {}, {}, posterior.system
    absent = absent_precision(system, posterior.sums.gram)
    for k in chosen:
        term, ranks, j = system.terms[k], system.members[k].ranks, prepared.positions.index(k)
        if term.gaussian:
            stand_ins[k] = _averaged(term, [row[j] for row in states], chain.scale, len(ranks))
        else:
            drawn[k] = np.array([row[j] for row in coefficients])
            squares = np.maximum(np.mean(drawn[k] ** 2, axis=0), 1 / absent[ranks])
            stand_ins[k] = 1 / squares, 0 * squares
    if drawn and prepared.condensed:
        return _matched(posterior, stand_ins, drawn, constants.matching_rounds)
    return stand_ins


def _matched(
    posterior: GaussianPosterior, loose: StandIns, drawn: dict[int, Array], rounds: int
) -> StandIns:
    """Tighten some ``loose`` stand-ins until the posterior has the means and variances of draws.

    This is expectation propagation again, with a site for each coefficient's prior.
    """
    system, stand_ins = posterior.system, dict(loose)
    states = posterior.prior.states(posterior.log_variances)
    absent = absent_precision(system, posterior.sums.gram)
    for _ in range(rounds):
        prior = Prior(system, states, stand_ins)
        normal = GaussianPosterior(posterior.sums, prior, prior.start)
        for k, draws in drawn.items():
            (precision, mean), member = stand_ins[k], system.members[k]
            variance = np.maximum(normal.covariance[system.stored[member.prior]], 1e-300)
            wanted = np.maximum(draws.var(axis=0), 1 / absent[member.ranks])
            tighter = np.maximum(precision + (1 / wanted - 1 / variance) / 2, loose[k][0])
            stand_ins[k] = np.minimum(tighter, absent[member.ranks]), mean

    # With these means, the prior's pull balances the likelihood's slope at the draws' mean.
    condensed = Condensed.of(posterior, list(drawn))
    means = np.concatenate([draws.mean(axis=0) for draws in drawn.values()])
    slopes = (condensed.response - condensed.design @ means) @ condensed.design
    ends = np.cumsum([draws.shape[1] for draws in drawn.values()])[:-1]
    for k, mean, slope in zip(drawn, np.split(means, ends), np.split(slopes, ends), strict=True):
        stand_ins[k] = stand_ins[k][0], mean - slope / stand_ins[k][0]
    return stand_ins


def _averaged(term: Term, states: Sequence[State], scale: float, size: int) -> tuple[Array, Array]:
    """Average a prior over states. Local precisions have heavy tails, so average variances."""
    values = np.array([term.precision(state) for state in states]) / (scale if term.scaled else 1)
    means = [np.zeros(size) if (mean := term.mean(state)) is None else mean for state in states]
    local = term.structure() is None and values.all()
    return 1 / np.mean(1 / values, axis=0) if local else values.mean(axis=0), np.mean(means, axis=0)
