"""From a row's fitted quantiles to its whole distribution.

Three increasing maps take a response to its normal score ``z``, whose probability is ``Phi(z)``:

1. The row's quantiles give it a *position*: 0 at the first, 1 at the second, and so on.
2. One `Shape` for all rows, learned from left-out positions, gives that a score.
3. If many rows share some values, the row's chances of those `Atoms` correct the score.
"""
