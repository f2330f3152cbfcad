"""The reciprocal of a density at one of its quantiles."""

import numpy as np
from scipy.special import ndtr, ndtri

from staqr.partitions.smear import Smear
from staqr.partitions.tally import Tally

_ENOUGH = 100_000  # values give the density to a few per cent, so more do not narrow the bandwidth


def normal_density(z: float) -> float:
    """Return the standard normal density."""
    return float(np.exp(-z * z / 2) / np.sqrt(2 * np.pi))


def sparsity(values: Tally | Smear, tau: float) -> float:
    """Estimate ``1 / f`` by a difference quotient of quantiles, with Hall and Sheather's bandwidth.

    The quotient is taken against normal scores, on which most quantile functions are nearly
    straight. That removes most of its bias in the tails.
    """
    z, count = ndtri(tau), min(values.rows, _ENOUGH)
    density = normal_density(z)
    width = (1.5 * (1.96 * density) ** 2 / (2 * z * z + 1) / count) ** (1 / 3) / density
    last = ndtri(1 - 1 / (count + 1))
    centre = np.clip(z, -last, last)
    scores = np.clip([centre - width, centre + width], -last, last)
    # Blom's plotting positions, which are unbiased for normal order statistics.
    places = np.clip((ndtr(scores) * (count + 0.25) - 0.625) / (count - 1), 0, 1)
    low, high = values.quantiles(places)
    return float((high - low) / np.ptp(scores) / density)
