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
from staqr.terms import constants
from staqr.terms.columns import codes_of, levels_of, numeric
from staqr.terms.contract import INTERCEPT, Axes, Context, State
from staqr.terms.offers import Offers
from staqr.terms.penalised import InverseGammaVariances
from staqr.terms.summaries import moments


@dataclass(frozen=True, eq=False)
class Grouped(InverseGammaVariances):
    """Base of the random effects, which are deviations from the population's mean effects.

    Other terms hold those means. The coefficients here are ordered by group, then by effect.
    The state's variances are those of *standardised* effects, whose columns have a mean square of
    one, so that one hyperprior suits them all. A column far from zero, such as a year, is centred
    for that too: at zero, intercepts and slopes would be more closely tied than the prior allows.
    """

    effects: Sequence[str]
    group: str
    _groups: tuple[Any, ...] = field(default=(), repr=False, kw_only=True)
    _sizes: Array = field(default_factory=lambda: np.ones(0), repr=False, kw_only=True)
    _centres: Array | None = field(default=None, repr=False, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        effects = [self.effects] if isinstance(self.effects, str) else self.effects
        object.__setattr__(self, "effects", tuple(effects))
        if not 1 <= len(self.effects) <= constants.MOST_EFFECTS:
            raise StaqrError(
                f"{self.name} has {len(self.effects)} effects for each group and takes 1 to "
                f"{constants.MOST_EFFECTS}. The grouping column goes after the bar: (1 + t | id)."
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
        summary = moments(context._rows(data), self.effect_matrix)
        means, variances = summary.means, summary.squares / summary.weight * summary.varying
        far = means**2 > constants.FAR_FROM_ZERO**2 * variances
        centres = means * far * summary.varying * self._may_centre
        sizes = np.sqrt(variances + (means - centres) ** 2)
        if not sizes.all():
            zeros = listing(np.array(self.effects)[sizes == 0])
            raise StaqrError(f"{self.name}: these are zero in every row: {zeros}. Remove them.")
        learned = replace(super().learn(data, context), _groups=groups, _sizes=sizes)
        return replace(learned, _centres=centres if centres.any() else None)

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
        return self._spread_out(data, self.effect_matrix(data))

    def working_design(self, data: pd.DataFrame) -> Design:
        return self._spread_out(data, self.effect_matrix(data) @ self._uncentring)

    def report(self, draws: Array, records: State) -> tuple[Array, Mapping[str, Array]]:
        by_group = draws.reshape(len(draws), -1, len(self.effects))[:, : len(self._groups)]
        return self._uncentred(by_group).reshape(len(draws), -1), {}

    def axes(self) -> Axes:
        return {self.group: self._groups, **self._effect_axis()}

    def grid(self, data: pd.DataFrame) -> pd.DataFrame:
        names = [self.group, "effect" if self.group != "effect" else "effect_"]
        return pd.MultiIndex.from_product([self._groups, self.effects]).to_frame(False, names)

    def start(self, rng: Random) -> State:
        return {**super().start(rng), "new": np.zeros(len(self.effects))}

    def record(self, state: State) -> State:
        return {"variance": self._variances(state), "new": self._uncentred(state["new"])}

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

    @property
    def _may_centre(self) -> bool:
        """Whether slopes may be centred, so that the intercept's prior is at the columns' means."""
        return INTERCEPT in self.effects

    @property
    def _uncentring(self) -> Array:
        """The matrix from a group's working effects to those of the columns as given."""
        return self._uncentred(np.eye(len(self.effects))).T

    def _uncentred(self, effects: Array) -> Array:
        if self._centres is None:
            return effects
        result = effects.copy()
        result[..., self.effects.index(INTERCEPT)] -= (effects * self._centres).sum(axis=-1)
        return result

    def _spread_out(self, data: pd.DataFrame, matrix: Array) -> Design:
        codes, width = codes_of(data[self.group], self._groups)[:, None], len(self.effects)
        columns = np.maximum(codes, 0) * width + np.arange(width)
        return Design.from_rows(matrix * (codes >= 0), columns, len(self._groups) * width)

    def _variances(self, state: State) -> Array:
        standard = [state[f"variance {j}"] for j in range(len(self.effects))]
        return np.asarray(standard / self._sizes**2)

    def _effect_axis(self) -> Axes:
        return {f"{self.name}.effect": self.effects}
