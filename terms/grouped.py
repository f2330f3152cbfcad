"""The common part of terms with a few coefficients for each group."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from staqr.errors import StaqrError, listing
from staqr.numerics.design import Design
from staqr.numerics.jit import Array
from staqr.numerics.variates import Random
from staqr.terms.columns import codes_of, levels_of, numeric
from staqr.terms.contract import INTERCEPT, Axes, Context, State
from staqr.terms.offers import Offers
from staqr.terms.penalised import InverseGammaVariances

MOST_EFFECTS = 20


@dataclass(frozen=True, eq=False)
class Grouped(InverseGammaVariances):
    """Base of the random effects, which are deviations from the population's mean effects.

    Those are coefficients of other terms. Its own are ordered by group, then by effect.
    The state's variances are those of *standardised* effects, whose columns have a mean square of
    one, so that one hyperprior suits them all.
    """

    effects: Sequence[str]
    group: str
    _groups: tuple[Any, ...] = field(default=(), repr=False, kw_only=True)
    _sizes: Array = field(default_factory=lambda: np.ones(0), repr=False, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        effects = [self.effects] if isinstance(self.effects, str) else self.effects
        object.__setattr__(self, "effects", tuple(effects))
        if not 1 <= len(self.effects) <= MOST_EFFECTS:
            raise StaqrError(
                f"{self.name} has {len(self.effects)} effects for each group and takes 1 to "
                f"{MOST_EFFECTS}. The grouping column goes after the bar: (1 + t | id)."
            )

    @property
    def columns(self) -> Sequence[str]:
        return (*(effect for effect in self.effects if effect != INTERCEPT), self.group)

    @property
    def labels(self) -> Sequence[Any]:
        """The fitted groups."""
        return self._groups

    def offers(self) -> Offers:
        return Offers(effect_over=[self.group] * (self.effects == (INTERCEPT,)), groups=self)

    def learn(self, data: pd.DataFrame, context: Context) -> Self:
        groups = levels_of(data[self.group])
        if len(groups) < 2:
            raise StaqrError(f"{self.name} needs at least two groups.")
        sizes = np.sqrt(np.average(self.effect_matrix(data) ** 2, axis=0, weights=context.weights))
        if not sizes.all():
            zeros = listing(np.array(self.effects)[sizes == 0])
            raise StaqrError(f"{self.name}: these are zero in every row: {zeros}. Remove them.")
        return replace(super().learn(data, context), _groups=groups, _sizes=sizes)

    def effect_matrix(self, data: pd.DataFrame) -> Array:
        """Return the column of each effect."""
        ones = np.ones(len(data))
        return np.column_stack(
            [ones if name == INTERCEPT else numeric(data, name, self.name) for name in self.effects]
        )

    def is_known(self, data: pd.DataFrame) -> Array:
        """Mark the rows whose group was fitted."""
        return codes_of(data[self.group], self._groups) >= 0

    def design(self, data: pd.DataFrame) -> Design:
        codes, width = codes_of(data[self.group], self._groups)[:, None], len(self.effects)
        columns = np.maximum(codes, 0) * width + np.arange(width)
        values = self.effect_matrix(data) * (codes >= 0)
        return Design.from_rows(values, columns, len(self._groups) * width)

    def axes(self) -> Axes:
        return {self.group: self._groups, **self._effect_axis()}

    def grid(self, data: pd.DataFrame) -> pd.DataFrame:
        names = [self.group, "effect" if self.group != "effect" else "effect_"]
        return pd.MultiIndex.from_product([self._groups, self.effects]).to_frame(False, names)

    def start(self, rng: Random) -> State:
        return {**super().start(rng), "new": np.zeros(len(self.effects))}

    def record(self, state: State) -> State:
        return {"variance": self._variances(state), "new": state["new"]}

    def hyperparameter_axes(self) -> Mapping[str, Axes]:
        return {name: self._effect_axis() for name in ("variance", "new")}

    @property
    def unmonitored(self) -> Sequence[str]:
        return ("new",)

    @property
    def centred(self) -> bool:
        return False

    @property
    def variances(self) -> Sequence[str]:
        return [f"variance {j}" for j in range(len(self.effects))]

    def log_prior(self, state: State) -> float:
        standard = [state[f"variance {j}"] for j in range(len(self.effects))]
        half = 0.5 * len(self._groups)
        return float(sum(self._log_hyperprior(v) - half * np.log(v) for v in standard))

    def _variances(self, state: State) -> Array:
        standard = [state[f"variance {j}"] for j in range(len(self.effects))]
        return np.asarray(standard / self._sizes**2)

    def _effect_axis(self) -> Axes:
        return {f"{self.name}.effect": self.effects}
