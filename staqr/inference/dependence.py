"""Telling the curves from dependent noise, by least squares before any quantile is fitted."""

import math
from typing import NamedTuple

import numpy as np

from staqr.calibration.design_effect import DesignEffect
from staqr.inference.constants import Constants
from staqr.posterior.quantile import Cause, Finding
from staqr.propagation.start import LeastSquares


class Tempered(NamedTuple):
    """A ``fit`` under the ``design_effect`` of its own residuals, which ``noisy`` terms feel.

    ``criterion`` is the deviance of its residuals plus a price for each degree of ``freedom``.
    """

    fit: LeastSquares
    design_effect: DesignEffect
    noisy: list[int]
    freedom: float
    criterion: float


def signal_or_noise(
    plain: LeastSquares, detailed: LeastSquares, constants: Constants
) -> tuple[Tempered, list[Finding]]:
    """Choose between two readings of the swings that a ``detailed`` fit follows.

    A curve that follows dependent noise leaves no sign of it, and one that misses a cycle takes
    that for dependence. So the design effect starts high, with the ``plain`` fit's knots and with
    the other's. A curve that follows nearly every row is noise. If noise is the better reading, but
    the other holds up too, there is a finding.
    """
    equal = DesignEffect.of(plain.joint, plain.posterior, constants.calibration).if_equal
    first = max(constants.first_design_effect, equal)
    as_noise = as_signal = _settled(plain.tempered(first), constants)
    most = plain.joint.model.n_rows / constants.rows_per_freedom
    for start in (first, first * constants.first_design_effect) if detailed is not plain else ():
        if (as_signal := _settled(detailed.tempered(start), constants)).freedom < most:
            break
    if as_signal is as_noise or (
        as_signal.freedom < most and as_signal.criterion < as_noise.criterion
    ):
        return as_signal, []
    findings = []
    for k in as_noise.noisy:
        few, many = (float(reading.fit.freedom(k).sum()) for reading in (as_noise, as_signal))
        if many > few + constants.rough_freedom:
            findings.append(
                Finding(Cause.TWO_READINGS, plain.joint.model.terms[k].name, value=many)
            )
    return as_noise, findings


def _settled(fit: LeastSquares, constants: Constants) -> Tempered:
    """Let the design effect and the curves follow each other."""
    for rounds_left in reversed(range(constants.effect_rounds)):
        design_effect = DesignEffect.of(fit.joint, fit.posterior, constants.calibration)
        limits = fit.tally.quantiles([0.01, 0.99])
        of_terms = design_effect.by_term(np.clip(fit.loo_residual, *limits))
        factor = max([1.0, *of_terms.values()])
        at_rest = abs(math.log(factor / fit.design_effect)) < math.log(constants.effect_settled)
        if at_rest or not rounds_left:
            break
        fit = fit.tempered(factor)
    noisy = [k for k, effect in of_terms.items() if effect > constants.effect_settled]
    residual = np.clip(fit.target - fit.joint.design.product(fit.posterior.mean), *limits)
    freedom = sum(float(fit.freedom(k).sum()) for k in design_effect.terms)
    criterion = design_effect.deviance(residual) + constants.freedom_price * freedom
    return Tempered(fit, design_effect, noisy, freedom, criterion)
