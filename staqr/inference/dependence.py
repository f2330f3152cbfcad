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

    ``criterion`` is Akaike's, for residuals that are dependent in the declared ways.
    """

    fit: LeastSquares
    design_effect: DesignEffect
    noisy: list[int]
    criterion: float


def signal_or_noise(
    plain: LeastSquares, detailed: LeastSquares, constants: Constants
) -> tuple[Tempered, list[Finding]]:
    """Choose between two readings of the swings that a ``detailed`` fit follows.

    A curve that follows dependent noise leaves no sign of it, and one that misses a cycle takes
    that for dependence. So the design effect is sought from above, and from below. If noise is
    the better reading, but the other holds up too, there is a finding.
    """
    equal = DesignEffect.of(plain.joint, plain.posterior, constants.calibration).if_equal
    as_noise = _settled(plain.tempered(max(constants.first_design_effect, equal)), constants)
    as_signal = _settled(detailed, constants)
    if as_signal.criterion <= as_noise.criterion:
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
    return Tempered(fit, design_effect, noisy, design_effect.criterion(residual, freedom))
