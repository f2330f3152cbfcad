"""Which rows the user says may err together."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from staqr.errors import StaqrError
from staqr.terms.columns import is_measured


@dataclass(frozen=True)
class Dependence:
    """Rows may err together if they share one of the ``clusters``, or are near in ``serial``."""

    clusters: tuple[str, ...] = ()
    serial: str | None = None

    @classmethod
    def declared(cls, cluster: Any, serial: Any) -> "Dependence":
        """Check the arguments of ``fit``."""
        several = isinstance(cluster, Sequence) and not isinstance(cluster, str)
        names = tuple(cluster) if several else () if cluster is None else (cluster,)
        if not all(isinstance(name, str) for name in names):
            raise StaqrError("cluster must be the name of a column of the data, or a list of two.")
        if not isinstance(serial, str | None):
            raise StaqrError("serial must be the name of a column of dates or numbers.")
        result = cls(names, serial)
        if len(result.columns) > 2 or len(set(result.columns)) < len(result.columns):
            raise StaqrError("cluster and serial can name two different columns at most, in all.")
        return result

    @property
    def columns(self) -> list[str]:
        """The columns that it reads."""
        return [*self.clusters, *([] if self.serial is None else [self.serial])]

    def review(self, data: pd.DataFrame) -> None:
        """Refuse columns that cannot serve."""
        for name in self.clusters:
            if data[name].nunique() < 2:
                raise StaqrError(f"cluster: {name} has one value, and two clusters are the fewest.")
        if self.serial is None:
            return
        times = data[self.serial]
        ordered = isinstance(times.dtype, pd.PeriodDtype) or getattr(times.dtype, "ordered", False)
        if not (is_measured(times) or ordered):
            raise StaqrError(
                f"serial: {self.serial} must hold dates or numbers, which have an order. Convert "
                "it, or for labels use cluster=."
            )
        if times.nunique() < 3:
            raise StaqrError(f"serial: {self.serial} has under three values, so it is no series.")
