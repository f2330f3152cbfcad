"""Interpolation that makes no new peaks."""

import numpy as np

from staqr.numerics.jit import Array


def monotone_cubic(x: Array, columns: Array, points: Array) -> Array:
    """Interpolate each column by Fritsch and Butland's (1984) cubic, with secants at both ends.

    SciPy's ``PchipInterpolator`` does the same, but on a table of ten rows takes five times as
    long, and a fit has one for each variance.
    """
    widths = (x[1:] - x[:-1])[:, None]
    secants = (columns[1:] - columns[:-1]) / widths
    before, after = secants[:-1], secants[1:]
    share, products = (1 + widths[1:] / (widths[1:] + widths[:-1])) / 3, before * after
    inner = products / np.where(products > 0, share * after + (1 - share) * before, np.inf)
    slopes = np.concatenate([secants[:1], inner, secants[-1:]])
    k = np.minimum(np.searchsorted(x, points, "right"), len(x) - 1) - 1
    t = (points - x[k])[:, None] / widths[k]
    bend = (1 - t) * (slopes[k] - secants[k]) - t * (slopes[k + 1] - secants[k])
    return np.asarray(columns[k] + widths[k] * t * (secants[k] + (1 - t) * bend))
