"""The working likelihood at one quantile."""

from dataclasses import dataclass

from staqr.numerics.jit import Array


@dataclass(frozen=True, eq=False)
class Level:
    """Row ``i`` has the scale ``scale / rates[i]``.

    If ``scale`` is None it is estimated, under an inverse gamma prior with the shape and scale
    ``scale_prior``. A calibrated level has a ``working_tau`` slightly nearer the median.
    """

    tau: float
    rates: Array
    scale: float | None
    scale_prior: tuple[float, float] | None = None
    working_tau: float | None = None

    @property
    def asymmetry(self) -> float:
        """The level of the check loss."""
        return self.working_tau or self.tau
