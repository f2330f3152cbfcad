"""Adding the groups' shared effects to the draws of a quantile."""

import numpy as np

from staqr.numerics.jit import Array
from staqr.posterior.gaussian import GaussianPosterior
from staqr.posterior.quantile import Centre, Sandwich, Sharing


class Following:
    """How a quantile follows its offset: by ``-(W + K)^-1 W d``, if the effects grow by ``d``.

    ``W`` is the centre's ``X' diag(precision) X``, at the size of the quantile's bread. The bread
    itself rests on few rows, and would count their errors a second time.
    """

    def __init__(self, centre: Centre, sandwich: Sandwich, posterior: GaussianPosterior) -> None:
        system, products = posterior.system, centre.approximation.gram
        sizes = [matrix.diagonal()[centre.shared].sum() for matrix in (sandwich.bread, products)]
        gram = system.as_gram(products) * np.divide(*sizes)
        self._normal, self._gram = system.normal(gram, posterior.precision), system.as_whole(gram)

    def __call__(self, deviations: Array) -> Array:
        """Return the moves, for deviations as (coefficient, draw) in the system's order."""
        return -self._normal.solve(self._gram @ deviations)

    def transposed(self, amounts: Array) -> Array:
        """Multiply by the transpose of that map."""
        return np.asarray(-self._gram @ self._normal.solve(amounts))


def superpose(
    draws: Array,
    centre: Centre,
    of_centre: Array,
    errors: Array,
    sandwich: Sandwich,
    sharing: Sharing,
    posterior: GaussianPosterior,
) -> Array:
    """Add in place the centre's draws times loadings with these standard ``errors``; return those.

    The quantile was fitted given the effects' mean, and follows each draw from there. So the
    intercept is as uncertain as the groups' mean. Dependent rows' sandwich has that already.
    """
    loadings = sharing.loading.value + sharing.loading.error * errors
    effects, system = of_centre * loadings[:, None] * centre.shared, posterior.system
    draws += effects
    if sandwich.dependent is None:
        assumed = sharing.loading.value * centre.approximation.mean * centre.shared
        deviations = system.in_block_order((effects - assumed).T)
        draws += system.in_model_order(Following(centre, sandwich, posterior)(deviations)).T
    return loadings
