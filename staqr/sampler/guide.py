"""What chains use of expectation propagation's posterior."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from staqr.numerics.jit import Array
from staqr.numerics.normal import square_root
from staqr.posterior.quantile import Approximation, QuantileFit
from staqr.sampler.grouping import PlanInputs
from staqr.terms.contract import Conditional, State, Term, overrides


@dataclass(frozen=True, eq=False)
class Guide:
    """The sites as ``residual ~ N(shift, 1 / site_precision)``, for all copies of each row.

    Their logarithms have the ``site_slope`` at the ``mean``. ``proposals`` stacks, for each term,
    its log variances' mean on a root of their covariance. The posterior is ``smooth`` unless the
    sites did not come to rest or an atom holds the fit, where Hamiltonian trajectories get stuck.
    A term that makes proposals of its own has the ``roots`` of `staqr.numerics.normal.square_root`.
    """

    site_precision: Array
    site_slope: Array
    shift: Array
    mean: Array
    states: tuple[State, ...]
    proposals: dict[int, Array]
    smooth: bool
    roots: dict[int, tuple[Array, Array]]


def plan_guide(inputs: PlanInputs, fit: QuantileFit) -> Guide | None:
    """Prepare one quantile's guided moves, if its sites approximate what a chain samples."""
    fitted, observed = fit.approximation, inputs.observed
    if not (fitted and (rows := fitted.cavities)) or observed.any_bound:
        return None
    if not all(overrides(inputs.terms[k], "_proposed") for k in fitted.stand_ins):
        return None
    precision, slope = observed.copied(rows.site_precision), observed.copied(rows.site_slope)
    variance = rows.cavity_variance / (1.0 if observed.copies is None else observed.copies)
    if fit.likelihood and any(term._shaping for term in inputs.terms):
        # Where few rows lie in the tail, sites are straight lines, which a supple curve runs along.
        expected = observed.copied(fit.likelihood.expected_precision)
        tail_rows = min(fit.tau, 1 - fit.tau) / (expected * variance)
        precision = np.maximum(precision, expected / (1 + tail_rows))
    shift = rows.loo_residual - variance * slope - slope / precision
    proposals = _proposals(inputs.terms, fitted, inputs.constants.leap_widening)
    smooth = fitted.converged and not fit.in_atom
    roots = {}
    for k in fitted.stand_ins:
        weighted = Conditional(np.empty(0), inputs.designs[k], precision, shift)
        roots[k] = square_root(gram := weighted.cross_products()[0], gram.diagonal())
    return Guide(precision, slope, shift, fitted.mean, fitted.states, proposals, smooth, roots)


def _proposals(terms: Sequence[Term], fitted: Approximation, widening: float) -> dict[int, Array]:
    pairs = zip(terms, fitted.states, strict=True)
    mean = np.log([state[name] for term, state in pairs for name in term.variances])
    covariance = fitted.linear.T @ fitted.linear
    for profile in fitted.profiles:
        table, among = profile.table, profile.positions
        shares, offsets = np.diff(table[:, 0]), (table[1:, 1:] + table[:-1, 1:]) / 2
        mean[among] += shares @ offsets
        covariance[np.ix_(among, among)] += np.cov(offsets.T, aweights=shares, ddof=0)
    proposals, first = {}, 0
    for k, term in enumerate(terms):
        place = slice(first, first := first + len(term.variances))
        root = widening * np.linalg.cholesky(covariance[place, place])
        proposals[k] = np.vstack([mean[place], root])
    return proposals
