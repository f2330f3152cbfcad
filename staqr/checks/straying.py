"""Whether a chain on the sites stayed where they hold.

The site of a row that lies far from its fit is a straight line, which rewards any move towards that
row, however far past it. Under a prior with heavy tails, a coefficient that few rows share can
follow such a line to where the true likelihood would never let it go.
"""

from collections.abc import Sequence

import numpy as np

from staqr.checks.constants import Constants
from staqr.model.model import Model
from staqr.numerics.design import Design
from staqr.numerics.jit import Array
from staqr.partitions.sharded import summed
from staqr.posterior.draws import split
from staqr.posterior.likelihood import WorkingLikelihood
from staqr.posterior.quantile import Cavities, QuantileFit


def has_strayed(model: Model, fit: QuantileFit, steps: Array, constants: Constants) -> bool:
    """Try some draws, given as ``steps`` (draw, coefficient) from the sites' posterior mean."""
    rows = fit.approximation.cavities if fit.approximation else None
    if fit.likelihood is None or rows is None:
        raise ValueError("Only a fit that has its rows can be checked.")
    parts = split(model, steps)
    return _count_strays(model.rows.designs, parts, fit.likelihood, rows, constants) > 0


@summed
def _count_strays(
    designs: Sequence[Design],
    parts: Sequence[Array],
    likelihood: WorkingLikelihood,
    rows: Cavities,
    constants: Constants,
) -> int:
    """Count the cases in which a row's fit went far, and its site overrates that."""
    sd = np.sqrt(rows.cavity_variance / (1 + rows.cavity_variance * rows.site_precision))
    residual = rows.loo_residual - rows.cavity_variance * rows.site_slope
    observed, count, n_draws = likelihood.observed, 0, len(parts[0])
    copies, n_chunks = observed.copied(np.ones(len(sd))), 1 + n_draws * len(sd) // 10**7
    for draws in np.array_split(np.arange(n_draws), min(n_chunks, n_draws)):
        moves = np.asarray(
            sum(d.dot(part[draws].T) for d, part in zip(designs, parts, strict=True))
        )
        far, draw = np.nonzero(np.abs(moves) > constants.far_move * sd[:, None])
        move, at = moves[far, draw], (likelihood.taus[far], likelihood.site_inverse_scales[far])
        before, after = (
            likelihood.response.log_likelihood(observed.sides[far], residual[far] - step, *at)
            for step in (0.0, move)
        )
        by_site = move * (rows.site_slope[far] - rows.site_precision[far] * move / 2)
        count += int(np.sum(copies[far] * (by_site - after + before) > constants.overrated))
    return count
