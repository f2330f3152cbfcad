"""The sites as a small regression on some terms, with all the others integrated out.

With ``c`` the coefficients of those terms, ``o`` the others and ``Q = G_oo + K_o``, the sites' gram
``G`` leaves ``c`` a normal likelihood with the precision ``G_cc - G_co Q^-1 G_oc``. A square root
of that is a design with as many rows as columns, however many rows the data have.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from staqr.numerics.jit import Array
from staqr.numerics.normal import square_root
from staqr.posterior.gaussian import GaussianPosterior


@dataclass(frozen=True, eq=False)
class Condensed:
    """The regression ``response ~ N(design @ c, 1)``.

    ``places`` locates ``c`` among all coefficients in the model's order. Their conditional mean
    moves by ``following @ d`` if ``c`` moves by ``d``.
    """

    design: Array
    response: Array
    places: Array
    following: Array

    @classmethod
    def of(cls, posterior: GaussianPosterior, terms: Sequence[int]) -> "Condensed":
        """Integrate out all but these ``terms``, with the variances at their mode."""
        system, sums = posterior.system, posterior.sums
        ranks = np.concatenate([system.members[k].ranks for k in terms])
        kept = np.isin(np.arange(system.size), ranks)
        columns = system.as_whole(sums.gram)[:, ranks].toarray()
        others = system.normal(system.uncoupled(sums.gram, kept), posterior.precision)
        following = -others.solve(columns * ~kept[:, None])
        following[ranks] = np.eye(len(ranks))
        gram = columns.T @ following
        # At the posterior mean the others are at their conditional mean, so this is the slope.
        score = sums.score[ranks] - columns.T @ posterior.step

        # What the others explain in full, such as a curve's constant, is left with only rounding.
        design, inverse = square_root(gram, columns[ranks].diagonal())
        response = design @ posterior.mean[ranks] + inverse @ score
        places = system.block.coefficients[ranks]
        return cls(design, response, places, system.in_model_order(following))

    def completed(self, independent: Array, chained: Array) -> Array:
        """Put draws of ``c`` into ``independent`` draws of all, whose other terms then follow.

        Given ``c``, those do not depend on the prior under which the independent draws were made.
        """
        whole: Array = independent + (chained - independent[:, self.places]) @ self.following.T
        whole[:, self.places] = chained  # so that a zero stays exactly that
        return whole
