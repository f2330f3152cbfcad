"""Random effects from a Dirichlet process mixture (Waldmann et al., 2013, section 2.4)."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from staqr.errors import StaqrError, require_integer, require_positive
from staqr.numerics import mixture
from staqr.numerics.design import Design
from staqr.numerics.jit import Array
from staqr.numerics.variates import Random
from staqr.terms import sticks
from staqr.terms.contract import Axes, Conditional, State
from staqr.terms.grouped import Grouped
from staqr.terms.penalised import canonical

# Priors of the base measure, for standardised effects and a response of unit spread.
_BASE_MEAN_VARIANCE = 100.0
_BASE_VARIANCE_SHAPE, _BASE_VARIANCE_SCALE = 2.0, 1.0


@dataclass(frozen=True, eq=False)
class DPM(Grouped):
    """Effects for each group that are normal around the location of a cluster, ``dpm(1 + t | id)``.

    Locations come from a normal base measure whose mean and variances are sampled. That mean is
    the last row of the working coefficients, and the state's ``locations`` are relative to it. So
    one Gaussian draw moves the population's trend, all locations and all groups together.

    Parameters
    ----------
    effects
        ``"Intercept"`` and numeric columns.
    group
        The column of group labels.
    components
        Where the stick-breaking is truncated.
    concentration
        Shape and rate of the concentration's gamma prior.
    a, b
        Shape and scale of the inverse gamma prior of each variance within clusters.
    """

    components: int = field(default=100, kw_only=True)
    concentration: tuple[float, float] = field(default=(0.5, 10.0), kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        require_integer(f"{self.name}: components", self.components, 2, 10_000)
        if not isinstance(self.concentration, tuple | list) or len(self.concentration) != 2:
            raise StaqrError(f"{self.name}: concentration must be a pair (shape, rate).")
        for value in self.concentration:
            require_positive(f"{self.name}: each part of concentration", value)

    @property
    def name(self) -> str:
        return f"dpm({self.group})"

    def working_design(self, data: pd.DataFrame) -> Design:
        design = self.design(data)
        return replace(design, size=design.size + len(self.effects))

    def structure(self) -> Any:
        groups = len(self._groups)
        column = sparse.csr_array(np.ones((groups, 1)))
        arrow = sparse.block_array([[sparse.eye_array(groups), column], [column.T, [[1.0]]]])
        return canonical(sparse.kron(arrow, sparse.eye_array(len(self.effects)), format="csr"))

    def precision(self, state: State) -> Array:
        within, groups = 1 / self._variances(state), len(self._groups)
        last_rows = np.repeat(-within[:, None], groups + 1, axis=1)
        last_rows[:, -1] = groups * within + 1 / (_BASE_MEAN_VARIANCE * self._squared_units)
        return np.append(np.tile(np.outer(within, [1, -1]).ravel(), groups), last_rows)

    def mean(self, state: State) -> Array:
        return np.append(state["locations"].take(state["labels"], axis=0), 0 * self._sizes)

    def start(self, rng: Random) -> State:
        # One cluster: distinct ones soon split off, whereas overlapping ones merge slowly.
        return super().start(rng) | {
            "labels": np.zeros(len(self._groups), dtype=np.int64),
            "locations": np.zeros((self.components, len(self.effects))),
            "weights": 1.0 * (np.arange(self.components) == 0),
            "base_variance": self._squared_units,
            "concentration": 1.0,
        }

    def redraw(self, state: State, conditional: Conditional, rng: Random) -> tuple[State, Array]:
        """Draw labels and locations with the groups' effects integrated out.

        Each group's effects then follow their conditional mean, which keeps their whitened value.
        """
        size, groups = len(self.effects), len(self._groups)
        coefficients = conditional.coefficients.reshape(-1, size).copy()
        centre, design = coefficients[-1].copy(), conditional.design
        # Work relative to the base mean, which may be large beside the differences that matter.
        weights, totals = conditional.by_distinct_row()
        totals -= weights * (centre @ design.values)
        evidence, pull = np.empty((groups, size, size + 1)), np.empty((groups, size, size))
        rows = (design.values, design.starts, weights, totals)
        mixture.group_evidence(*rows, 1 / self._variances(state), evidence, pull)

        labels, order = state["labels"].copy(), np.argsort(-state["weights"], kind="stable")
        mixture.draw_labels(
            rng.stream, evidence, state["locations"], state["weights"], order, labels
        )
        base = np.column_stack([np.diag(1 / state["base_variance"]), np.zeros(size)])
        alpha = state["concentration"]
        labels, counts = sticks.regroup(labels, self.components, evidence, base, alpha, rng)
        alpha = sticks.move_concentration(alpha, counts, self.concentration, rng)

        locations = np.zeros((self.components, size))
        locations[counts > 0] = _draw_locations(labels, counts, evidence, base, rng)
        moved = locations.take(labels, axis=0) - state["locations"].take(state["labels"], axis=0)
        coefficients[:-1] += np.einsum("gab,gb->ga", pull, moved)
        coefficients[-1], variance = self._draw_base(centre + locations[counts > 0], state, rng)
        locations += centre - coefficients[-1]
        unused = np.count_nonzero(counts == 0)
        locations[counts == 0] = np.sqrt(variance) * rng.standard_normal((unused, size))
        drawn: State = {"labels": labels, "locations": locations, "base_variance": variance}
        drawn |= {"concentration": alpha, "weights": sticks.draw_weights(counts, alpha, rng)}
        return state | drawn, coefficients.ravel()

    def update(self, state: State, coefficients: Array, scale: float, rng: Random) -> State:
        """Note the mixture's mean, and draw a new individual from the mixture."""
        average = state["weights"] @ state["locations"]
        cluster = np.searchsorted(np.cumsum(state["weights"][:-1]), rng.random())
        noise = np.sqrt(self._variances(state)) * rng.standard_normal(len(average))
        new = state["locations"][cluster] - average + noise
        return state | {"mean": coefficients[-len(average) :] + average, "new": new}

    def record(self, state: State) -> State:
        return super().record(state) | {
            "base_variance": state["base_variance"],
            "concentration": state["concentration"],
            "clusters": np.count_nonzero(np.bincount(state["labels"])),
            "labels": state["labels"].astype(np.int16),
            "last_weight": state["weights"][-1],
        }

    def hyperparameter_axes(self) -> Mapping[str, Axes]:
        own = {"base_variance": self._effect_axis(), "labels": {self.group: self._groups}}
        return {**super().hyperparameter_axes(), **own}

    @property
    def unmonitored(self) -> Sequence[str]:
        return (*super().unmonitored, "labels", "last_weight")

    def review(self, records: State) -> Sequence[str]:
        # The last component takes all that the infinite process would spread further.
        spilled = len(self._groups) * records["last_weight"].mean(axis=(0, 1)).max()
        if spilled < 0.5:
            return ()
        return (
            f"{self.name}: the truncation at {self.components} components binds: on average "
            f"{spilled:.1f} groups fall in the last one. Raise components=.",
        )

    @property
    def _squared_units(self) -> Array:
        return np.asarray((self._unit / self._sizes) ** 2)

    def _draw_base(self, occupied: Array, state: State, rng: Random) -> tuple[Array, Array]:
        """Draw the base measure's mean (normal), then its variances (inverse gamma)."""
        units, variance = self._squared_units, state["base_variance"]
        precision = len(occupied) / variance + 1 / (_BASE_MEAN_VARIANCE * units)
        mean = occupied.sum(axis=0) / variance / precision
        mean += rng.standard_normal(len(mean)) / np.sqrt(precision)
        rate = _BASE_VARIANCE_SCALE * units + ((occupied - mean) ** 2).sum(axis=0) / 2
        return mean, rate / rng.standard_gamma(_BASE_VARIANCE_SHAPE + len(occupied) / 2, len(mean))


def _draw_locations(
    labels: Array, counts: Array, evidence: Array, base: Array, rng: Random
) -> Array:
    """Draw the location of each occupied cluster from its normal conditional."""
    membership = labels == np.flatnonzero(counts)[:, None]
    totals = base + (membership @ evidence.reshape(len(labels), -1)).reshape(-1, *base.shape)
    precision, score = totals[..., :-1], totals[..., -1:]
    noise = np.linalg.cholesky(precision) @ rng.standard_normal(score.shape)
    return np.asarray(np.linalg.solve(precision, score + noise)[..., 0])
