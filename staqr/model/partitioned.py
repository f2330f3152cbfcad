"""A model's rows, partition by partition."""

from dataclasses import dataclass

import pandas as pd

from staqr.model.model import Model
from staqr.model.response import Response
from staqr.numerics.design import Design
from staqr.partitions.parts import Parts, Whole


@dataclass(frozen=True, eq=False)
class Partitioned:
    """Each partition's own of what a model in memory has under these names."""

    data: Parts[pd.DataFrame]
    frame: Parts[pd.DataFrame]
    response: Parts[Response]
    designs: Parts[tuple[Design, ...]]

    @classmethod
    def of(cls, model: Model) -> "Partitioned":
        """Take a model in memory as one partition."""
        return cls(*map(Whole, (model.data, model.frame, model.response, model.designs)))  # type: ignore[arg-type]
