"""What a term declares that it has for the results, which never look at its class or its name."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import pandas as pd

from staqr.numerics.jit import Array


class Groups(Protocol):
    """A term in which each value of the column ``group`` deviates in a few ``effects``.

    Its coefficients are ordered by group and then by effect, and its design is zero for a group
    that it has not seen. It records as ``new`` the deviation of an individual from the population.
    """

    @property
    def name(self) -> str: ...
    @property
    def group(self) -> str: ...
    @property
    def effects(self) -> Sequence[str]: ...
    @property
    def labels(self) -> Sequence[Any]: ...
    def effect_matrix(self, data: pd.DataFrame) -> Array: ...
    def is_known(self, data: pd.DataFrame) -> Array: ...


@dataclass(frozen=True)
class Offers:
    """The results that a term has.

    Attributes
    ----------
    effect_over
        The columns over which its effect is drawn: as a curve, a surface or on a map.
    facets
        The labels in the term's last column that each have an effect of their own.
    groups
        If it holds deviations of groups, an object with the ``name`` of the term, its ``group``
        column, ``effects`` and ``labels``, and the methods ``effect_matrix`` and ``is_known``.
    inclusion
        The recorded hyperparameter that marks which of its columns are in the model.
    clusters
        The recorded hyperparameter that holds each group's cluster.
    knots, most_knots
        The number of a spline's knots in each column; and if the fit may add some, up to how many.
    origin
        The value from which a numeric last column, which multiplies the effect, is counted.
    shrinks
        Whether its prior pulls coefficients of the summary towards zero.
    """

    effect_over: Sequence[str] = ()
    facets: Sequence[Any] = ()
    groups: Groups | None = None
    inclusion: str | None = None
    clusters: str | None = None
    knots: Sequence[int] = field(default=(), compare=False)
    most_knots: int = field(default=0, compare=False)
    origin: float = 0.0
    shrinks: bool = False
