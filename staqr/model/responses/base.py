"""What the methods and the results ask of a kind of response.

A row with the residual ``r`` has the asymmetric Laplace likelihood
``tau (1 - tau) / sigma * exp(-rho(r) / sigma)``, with ``rho`` the check loss. Below, ``taus`` and
``inverse_scales`` hold each row's ``tau`` and ``1 / sigma``.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import pandas as pd

from staqr.errors import StaqrError
from staqr.model import constants
from staqr.model.formula.matrix import finite
from staqr.model.responses.observations import Observations
from staqr.numerics import laplace, tilted
from staqr.numerics.jit import Array
from staqr.numerics.variates import Random
from staqr.partitions.tally import Range
from staqr.terms.columns import numeric

LaplaceRows = tuple[Array, float, Array]
"""As the sampler has them: ``scale / sigma`` for each row, the scale, and each row's level."""


@dataclass(frozen=True, kw_only=True)
class Response(ABC):
    """How to read the response of any rows, and the mathematics of what is read. It holds no rows.

    The methods here are those of a response that is seen exactly.

    Attributes
    ----------
    weights, offset
        The columns that hold them.
    unit
        A robust spread of the response, in which priors are stated.
    sampling_factor
        What sampling weights are multiplied by; None if the weights count copies.
    """

    weights: str | None = None
    offset: str | None = None
    unit: float = 1.0
    sampling_factor: float | None = None

    bounded: ClassVar[bool] = False
    """Whether a row may give only a bound on the variable."""
    latent: ClassVar[bool] = False
    """Whether the quantiles are those of a variable that is never seen, and so has no residuals."""

    def __post_init__(self) -> None:
        for name in ("weights", "offset"):
            if not isinstance(getattr(self, name), str | None):
                raise StaqrError(f"{name} must be the name of a column of the data.")

    # ---- Reading

    @property
    def columns(self) -> list[str]:
        """The columns that it reads beside the formula's left side."""
        return [name for name in (self.weights, self.offset) if name]

    @property
    def dropout_side(self) -> int:
        """If only the bounded rows show their limit, the side of it on which they lie; else 0."""
        return 0

    @property
    def stepped(self) -> bool:
        """Whether its probabilities move in steps."""
        return False

    @abstractmethod
    def read(self, column: pd.Series, data: pd.DataFrame) -> Observations:
        """Return the values and bounds that the left side's ``column`` stands for."""

    def weights_of(self, data: pd.DataFrame) -> Array | None:
        """Return each row's weight, as it is in the table."""
        if self.weights is None:
            return None
        values = np.array(finite(self.weights, numeric(data, self.weights, "weights"), data))
        if (values < 0).any():
            row = data.index[np.argmax(values < 0)]
            raise StaqrError(f"weights: {self.weights} is negative in row {row}.")
        return values

    def offset_of(self, data: pd.DataFrame) -> Array | None:
        """Return each row's offset."""
        if self.offset is None:
            return None
        return np.array(finite(self.offset, numeric(data, self.offset, "offset"), data))

    def learned(self, observed: Observations) -> "Response":
        """Return the response that all fitted rows show this one to be."""
        return self

    def review(self, name: str, by_side: Array, span: Range) -> list[str]:
        """Refuse or warn of what was read, and return any notes for the printed fit.

        ``by_side`` counts the rows that are bounded from above, exact, and bounded from below.
        """
        return []

    def describe(self, name: str) -> str:
        """Name what is predicted."""
        return name

    def reported(self, observed: Observations) -> Array:
        """Return the response as the user knows it."""
        return observed.values

    def rough_values(self, observed: Observations) -> Observations:
        """Return rows whose values least squares can fit, for a start."""
        return observed

    def probability(self, at_taus: Array, quantiles: Array, taus: Array) -> Array:
        """Return the chance of a 1, from that at each tau and the quantiles, as (row, tau)."""
        raise StaqrError("predict_proba needs a binary response. Use predict.")

    # ---- The likelihood

    @property
    def vague_scale_prior(self) -> tuple[float, float]:
        """The shape and scale of the default inverse gamma prior of an estimated scale."""
        return constants.VAGUE_SCALE_PRIOR, constants.VAGUE_SCALE_PRIOR * self.unit

    def log_likelihood(
        self, sides: Array, residual: Array, taus: Array, inverse_scales: Array
    ) -> Array:
        """Return each row's log likelihood. The other arrays may have axes after the rows'."""
        losses = laplace.check_loss(residual * inverse_scales, taus)
        return np.asarray(np.log(taus * (1 - taus) * inverse_scales) - losses)

    def total_loss(
        self, observed: Observations, residual: Array, taus: Array, inverse_scales: Array
    ) -> float:
        """Return minus the log likelihood of all copies of all rows, up to a constant."""
        return laplace.total_loss(residual, observed.copied(inverse_scales), taus)

    def tilted_moments(
        self,
        observed: Observations,
        residual: Array,
        variance: Array,
        taus: Array,
        inverse_scales: Array,
    ) -> tuple[Array, Array]:
        """Return the first derivative of `log_tilted_mass` in the mean, and minus the second.

        Under a normal predictor with the mean ``m`` and the ``variance`` ``v``, these ``g`` and
        ``h`` give the tilted distribution's mean ``m + v g`` and its variance ``v - v^2 h``.
        """
        score, curvature = np.empty((2, len(residual)))
        tilted.moments(residual, variance, taus, inverse_scales, observed.sides, score, curvature)
        return score, curvature

    def log_tilted_mass(
        self,
        observed: Observations,
        residual: Array,
        variance: Array,
        taus: Array,
        inverse_scales: Array,
    ) -> Array:
        """Return the log of each row's likelihood, averaged over a normal predictor.

        An exact row's constant factor ``tau (1 - tau) / sigma`` is left out.
        """
        masses = np.empty(len(residual))
        tilted.log_masses(residual, variance, taus, inverse_scales, observed.sides, masses)
        return masses

    def impute(  # noqa: B027 (an exact response has nothing to draw)
        self, observed: Observations, rng: Random, rows: LaplaceRows, excess: Array, residual: Array
    ) -> None:
        """Redraw in place the ``residual`` of rows whose value is unknown, and their ``excess``.

        That is the distance of the drawn value from what was read.
        """

    # ---- Judging a fit

    def informative(self, observed: Observations, quantiles: Array) -> Array:
        """Mark the rows that can show where their quantile lies. The rows are the first axis."""
        return np.ones(quantiles.shape, dtype=bool)

    def share_weights(self, observed: Observations, quantiles: Array, bins: Array) -> Array:
        """Return how much each row counts in its bin's share under the quantile, as (row, tau)."""
        return self.informative(observed, quantiles)

    def check_loss(self, observed: Observations, quantiles: Array, taus: Array) -> Array:
        """Return the loss by which predictions are compared, as (row, tau)."""
        return laplace.check_loss(observed.values[:, None] - quantiles, taus)


@dataclass(frozen=True, kw_only=True)
class Exact(Response):
    """A continuous response that is seen in every row."""

    def read(self, column: pd.Series, data: pd.DataFrame) -> Observations:
        return Observations(continuous(column), np.zeros(len(column), dtype=np.int8))


@dataclass(frozen=True, kw_only=True)
class Bounded(Response):
    """Base of the kinds in which a row may give only a bound.

    Such a row's likelihood is the asymmetric Laplace probability of lying beyond its bound.
    """

    bounded: ClassVar[bool] = True

    @abstractmethod
    def informative(self, observed: Observations, quantiles: Array) -> Array:
        """Each kind must say this anew, since a bound is no value."""

    @abstractmethod
    def check_loss(self, observed: Observations, quantiles: Array, taus: Array) -> Array:
        """Each kind must say this anew too."""

    def log_likelihood(
        self, sides: Array, residual: Array, taus: Array, inverse_scales: Array
    ) -> Array:
        result, standard = (
            super().log_likelihood(sides, residual, taus, inverse_scales),
            residual * inverse_scales,
        )
        above, below = sides > 0, sides < 0
        result[above] = laplace.log_survival(standard[above], taus[above])
        result[below] = laplace.log_survival(-standard[below], 1 - taus[below])
        return result

    def total_loss(
        self, observed: Observations, residual: Array, taus: Array, inverse_scales: Array
    ) -> float:
        rows = np.flatnonzero(observed.sides)
        signed = observed.sides[rows] * inverse_scales[rows]
        beyond = np.where(signed > 0, taus[rows], 1 - taus[rows])
        log_chances = laplace.log_survival(residual[rows] * signed, beyond)
        of_exact_rows = super().total_loss(
            observed, residual, taus, inverse_scales * observed.exact
        )
        return float(
            of_exact_rows - observed.copied(np.ones(len(inverse_scales)))[rows] @ log_chances
        )

    def impute(
        self, observed: Observations, rng: Random, rows: LaplaceRows, excess: Array, residual: Array
    ) -> None:
        """Draw each bounded row's value from its likelihood, truncated at the bound."""
        laplace.impute(rng.stream, observed.sides, *rows, excess, residual)


def continuous(column: pd.Series) -> Array:
    """Return the numbers of a left side that must be numeric."""
    return np.array(numeric(column.to_frame(), column.name, "A continuous response"))
