"""The response as the sampler sees it."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from staqr.errors import StaqrError
from staqr.numerics.jit import Array
from staqr.terms.columns import numeric


@dataclass(frozen=True, eq=False)
class Response:
    """Observed values, and the robust spread in which default priors are stated."""

    values: Array
    unit: float

    @classmethod
    def continuous(cls, name: str, column: pd.Series) -> "Response":
        """Read a numeric response."""
        values = np.array(numeric(column.to_frame(name), name, "The response"))
        if np.ptp(values) == 0:
            raise StaqrError(f"The response {name} is {values[0]:g} in every row: nothing to fit.")
        return cls(values, robust_spread(values))


def robust_spread(values: Array) -> float:
    """Return the normal-scaled interquartile range; if ties make it zero, the mean deviation."""
    low, median, high = np.quantile(values, [0.25, 0.5, 0.75])
    return float((high - low) / 1.349 or np.abs(values - median).mean())
