"""The working likelihood of the rows at one quantile."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from staqr.model.responses.base import Response
from staqr.model.responses.observations import Observations
from staqr.numerics.jit import Array
from staqr.numerics.variates import Random
from staqr.partitions.sharded import rowwise


@dataclass(frozen=True, eq=False)
class WorkingLikelihood:
    """Row ``i`` is asymmetric Laplace at the level ``taus[i]`` and the scale ``scale / rates[i]``.

    The rates are 1 and the levels are ``tau``, unless the calibration has changed them. With a
    ``scale_prior``, the shape and scale of an inverse gamma, the scale is estimated, and ``scale``
    is only where its chains start.
    """

    response: Response
    observed: Observations
    tau: float
    scale: float
    taus: Array
    rates: Array
    scale_prior: tuple[float, float] | None = None

    @staticmethod
    @rowwise
    def plain(
        response: Response,
        observed: Observations,
        tau: float,
        scale: float,
        scale_prior: tuple[float, float] | None = None,
    ) -> "WorkingLikelihood":
        """Give all rows the same level and the same scale."""
        ones = np.ones(len(observed.values))
        return WorkingLikelihood(response, observed, tau, scale, tau * ones, ones, scale_prior)

    @property
    def inverse_scales(self) -> Array:
        """Each row's ``1 / sigma``, before its case weight."""
        return self.rates / self.scale

    @cached_property
    def site_inverse_scales(self) -> Array:
        """The ``1 / sigma`` of one copy of each row. A sampling weight is a power, so it is in."""
        whole, copies = self.inverse_scales, self.observed.copies
        return self.observed.weighted(whole if copies is None else whole / copies)

    @cached_property
    def expected_precision(self) -> Array:
        """One copy's expected curvature ``f / sigma``, if ``f = tau (1 - tau) / sigma``."""
        return self.tau * (1 - self.tau) * self.inverse_scales * self.site_inverse_scales

    def tilted_moments(self, residual: Array, variance: Array) -> tuple[Array, Array]:
        """See `Response.tilted_moments`."""
        rows = self.observed, residual, variance, self.taus, self.site_inverse_scales
        return self.response.tilted_moments(*rows)

    def log_tilted_mass(self, residual: Array, variance: Array) -> Array:
        """See `Response.log_tilted_mass`."""
        rows = self.observed, residual, variance, self.taus, self.site_inverse_scales
        return self.response.log_tilted_mass(*rows)

    def total_loss(self, residual: Array) -> float:
        """See `Response.total_loss`."""
        return self.response.total_loss(
            self.observed, residual, self.taus, self.site_inverse_scales
        )

    def impute(self, rng: Random, scale: float, excess: Array, residual: Array) -> None:
        """See `Response.impute`. The ``scale`` is that of the chain."""
        self.response.impute(self.observed, rng, (self.rates, scale, self.taus), excess, residual)
