"""The working likelihood of the rows at one quantile."""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from staqr.model.responses.base import Exact, Response
from staqr.model.responses.observations import Observations
from staqr.numerics import laplace
from staqr.numerics.jit import Array
from staqr.numerics.variates import Random
from staqr.partitions.sharded import rowwise


@dataclass(frozen=True, eq=False)
class WorkingLikelihood:
    """Row ``i`` is asymmetric Laplace at the level ``taus[i]`` and the scale ``scale / rates[i]``.

    The rates are 1 and the levels are ``tau``, unless the calibration has changed them. With a
    ``scale_prior``, the shape and scale of an inverse gamma, the scale is estimated, and ``scale``
    is only where its chains start.

    A row adds ``tau (1 - tau)`` times its ``dispersion`` to the variance of the scores' sum. That
    is more than 1 where rows err together, and less where some drop out.
    """

    response: Response
    observed: Observations
    tau: float
    scale: float
    taus: Array
    rates: Array
    scale_prior: tuple[float, float] | None = None
    dispersion: Array | float = 1.0

    steady: ClassVar[bool] = False
    """Whether the rows' normal weights are the same in every sweep."""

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

    @property
    def expected_density(self) -> Array:
        """The density ``f`` for which the scale is right: the score's variance over ``sigma``."""
        return self.tau * (1 - self.tau) * self.dispersion * self.inverse_scales

    @cached_property
    def expected_precision(self) -> Array:
        """One copy's expected curvature ``f / sigma``."""
        return self.expected_density * self.site_inverse_scales

    def redistributed_mass(self) -> Array | float:
        """Return what rows that dropped out add to ``[residual < 0]``, for their chance of it."""
        if not self.response.dropout_side:
            return 0.0
        return np.asarray((self.tau - self.taus) * np.isfinite(self.observed.window).any(axis=0))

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

    def draw_weights(
        self, rng: Random, scale: float, residual: Array, precision: Array, shift: Array
    ) -> None:
        """Draw the latent weights, and write the ``precision`` and the mean of each residual."""
        laplace.draw_weights(rng.stream, residual, self.rates, scale, self.taus, precision, shift)


@dataclass(frozen=True, eq=False)
class NormalLikelihood(WorkingLikelihood):
    """Sites in the place of rows, for the sampler: each is normal, with its rate as precision."""

    steady: ClassVar[bool] = True

    @classmethod
    def of(
        cls, values: Array, precision: Array, tau: float, scale: float, unit: float
    ) -> "NormalLikelihood":
        """Stand in for a likelihood with this ``tau``, ``scale`` and ``unit``."""
        observed = Observations(values, np.zeros(len(values), dtype=np.int8))
        return cls(Exact(unit=unit), observed, tau, scale, np.full(len(values), tau), precision)

    def draw_weights(
        self, rng: Random, scale: float, residual: Array, precision: Array, shift: Array
    ) -> None:
        precision[:], shift[:] = self.rates, 0.0
