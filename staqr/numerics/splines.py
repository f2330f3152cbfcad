"""The B-splines that are not zero at each of many points."""

import numpy as np

from staqr.numerics.jit import Array, strict_kernel


@strict_kernel
def b_splines(x: Array, knots: Array, even: bool, size: int, values: Array, columns: Array) -> None:
    """Write each point's values by de Boor's recurrence, in columns that wrap around at ``size``.

    ``knots`` has as many further ones beyond either end as the degree. If they are ``even``, they
    are the whole numbers, and each point is first moved to the interval from 0 to 1.
    """
    one, degree = np.uint64(1), np.uint64(values.shape[1] - 1)
    intervals = np.uint64(knots.size - 2 * values.shape[1] + 1)
    for i in range(x.size):
        point, piece, left = x[i], np.uint64(0), one if even else intervals
        while left > 1:
            half = left >> one
            piece += half * np.uint64(knots[degree + piece + half] <= point)
            left -= half
        start = degree + piece
        if even:
            piece = min(np.uint64(np.int64(point)), intervals - one)
            point -= piece
        values[i, 0] = 1.0
        for order in range(one, degree + one):
            carried = 0.0
            for a in range(order):
                low, high = knots[start + one + a - order], knots[start + one + a]
                share = values[i, a] / (high - low)
                values[i, a], carried = carried + share * (high - point), share * (point - low)
            values[i, order] = carried
        for b in range(values.shape[1]):
            column = np.int64(piece) + b
            columns[i, b] = column - size * (column >= size)
