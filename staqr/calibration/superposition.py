"""Adding the groups' shared effects to the draws of a quantile."""

import numpy as np

from staqr.numerics.jit import Array
from staqr.posterior.gaussian import GaussianPosterior
from staqr.posterior.quantile import Centre, Loading, Sandwich


def superpose(
    draws: Array,
    centre: Centre,
    of_centre: Array,
    errors: Array,
    sandwich: Sandwich,
    posterior: GaussianPosterior,
) -> Array:
    """Add in place the centre's draws times loadings with these standard ``errors``; return those.

    The quantile was fitted given the effects' mean. Had they been ``d`` more, it would have moved
    by ``-B^-1 X' diag(f / sigma) X d``. So the intercept is as uncertain as the groups' mean. With
    dependent rows the sandwich has that already.
    """
    loading = sandwich.sharing.loading if sandwich.sharing else Loading(0.0, 0.0)
    loadings = loading.value + loading.error * errors
    effects, system = of_centre * loadings[:, None] * centre.shared, posterior.system
    draws += effects
    if sandwich.dependent is None:
        gram = system.as_gram(sandwich.bread)
        deviations = system.in_block_order((effects - effects.mean(axis=0)).T)
        moves = system.normal(gram, posterior.precision).solve(system.as_whole(gram) @ deviations)
        draws -= np.transpose(system.in_model_order(moves))
    return loadings
