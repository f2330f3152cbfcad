"""Bayesian P-splines (Lang and Brezger, 2004)."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from staqr.errors import StaqrError, require_flag, require_integer
from staqr.numerics.design import Design
from staqr.numerics.jit import Array
from staqr.numerics.variates import Random
from staqr.terms import constants
from staqr.terms.basis import Basis, Knots, count_knots
from staqr.terms.columns import numeric, with_unit
from staqr.terms.contract import Axes, Context, State
from staqr.terms.penalised import Centred, Penalised, canonical
from staqr.terms.summaries import tally


class Curve(Centred):
    """Base of the terms that are a sum of B-splines in one column."""

    column: str
    _basis: Any

    @property
    def name(self) -> str:
        return f"s({self.column})"

    @property
    def columns(self) -> Sequence[str]:
        return (self.column,)

    def axes(self) -> Axes:
        return {f"{self.name}.basis": range(self._basis.size)}

    def grid(self, data: pd.DataFrame) -> pd.DataFrame:
        return pd.DataFrame({self.column: self._basis.grid(constants.CURVE_GRID)})


@dataclass(frozen=True, eq=False)
class PSpline(Curve, Penalised):
    """A smooth curve, ``s(x)``: B-splines whose coefficients follow a random walk.

    Parameters
    ----------
    column
        The numeric covariate.
    knots
        How many knots, both ends of the range included, or a list of positions. A number of them
        are equidistant if the column is spread evenly, and at its quantiles if not.
    degree
        The degree of the B-splines.
    order
        The order of the random walk. 1 shrinks towards a constant and 2 towards a line.
    cyclic
        The two ends of a period, such as ``(0, 24)``. The curve then joins smoothly and repeats.
    tension
        At order 2, let the data mix in a penalty on the slope's departure from its mean, which
        follows narrow peaks better. By default it does under the calibrated scale, up to 60 knots.
    a, b
        Shape and scale of the variance's inverse gamma prior, for a response of unit spread.
        Both are 0.001 by default; for a binary response the shape is 1.
    """

    column: str
    knots: Knots = 20
    degree: int = 3
    order: int = 2
    _: KW_ONLY
    cyclic: tuple[float, float] | None = None
    tension: bool | None = None
    _basis: Any = field(default=None, repr=False)
    _slopes: Any = field(default=None, repr=False)
    _spectrum: Any = field(default=None, repr=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        degree = require_integer(f"{self.name}: degree", self.degree, 1, 5)
        fewest = 3 if self.cyclic is None else degree + 3
        count_knots(self.knots, self.name, fewest, constants.MOST_KNOTS)
        require_integer(f"{self.name}: order", self.order, 1, 2)
        require_flag(f"{self.name}: tension", self.tension is None or self.tension)
        if self.tension and self.order == 1:
            raise StaqrError(f"{self.name}: tension needs order=2.")

    def learn(self, data: pd.DataFrame, context: Context) -> Self:
        x = tally(rows := context._rows(data), self.column, self.name)
        basis = Basis.over(x, (self.knots, self.degree, self.order), self.name, self.cyclic)
        learned = replace(
            super().learn(data, context),
            _basis=basis,
            _penalty=canonical(basis.penalty()),
            _rank=basis.size - len(basis.unpenalised()),
        ).centred_on(rows)
        tension = self.tension
        if tension is None:
            small = basis.knots <= constants.MOST_KNOTS_IN_TENSION
            tension = context.calibrated and self.order == 2 and small
        return learned._in_tension() if tension else learned

    def design(self, data: pd.DataFrame) -> Design:
        index, x = None, numeric(data, self.column, self.name)
        if len(np.unique(first := x[: constants.PROBE_ROWS])) < len(first):
            index, x = pd.factorize(x)
        values, columns = self._basis.evaluate(x, with_unit(self.name, data[self.column]))
        return Design.from_rows(values, columns, self._basis.size, index)

    def flat_directions(self) -> Mapping[str, Array]:
        trends = self._basis.unpenalised()[1:]
        return {f"the linear trend of {self.name}": self._centre(trend) for trend in trends}

    @property
    def variances(self) -> Sequence[str]:
        return ("variance", "odds") if self.tension else ("variance",)

    def start(self, rng: Random) -> State:
        odds = {"odds": math.exp(rng.normal(-2.0))} if self.tension else {}
        return super().start(rng) | odds

    def precision(self, state: State) -> Array:
        if not self.tension:
            return super().precision(state)
        odds = state["odds"]
        weight = 1 / (state["variance"] * (1 + odds))
        return np.asarray(weight * self._penalty.data + (weight * odds) * self._slopes)

    def log_prior(self, state: State) -> float:
        if not self.tension:
            return super().log_prior(state)
        odds, log_odds = state["odds"], math.log(state["odds"])
        determinant = sum(np.log(self._spectrum + odds).tolist()) - self._rank * math.log1p(odds)
        hyperprior = (
            -0.5 * ((log_odds - constants.TENSION_MEAN) / constants.TENSION_SD) ** 2 - log_odds
        )
        return super().log_prior(state) + hyperprior + 0.5 * float(determinant)

    def record(self, state: State) -> State:
        share = {"tension": state["odds"] / (1 + state["odds"])} if self.tension else {}
        return {"variance": state["variance"], **share}

    def _in_tension(self) -> Self:
        """Store the penalties ``K`` of curvature and ``S`` of slope, and the spectrum of ``S^+ K``.

        With one null space, ``det(K + odds S)`` is proportional to ``prod(spectrum + odds)``.
        """
        curvature, slopes = self._penalty.toarray(), self._basis.slope_penalty()
        values, vectors = np.linalg.eigh(slopes)
        whitening = vectors[:, -self._rank :] / np.sqrt(values[-self._rank :])
        full = canonical(np.ones_like(curvature))
        full.data[:] = curvature.ravel()
        spectrum = np.linalg.eigvalsh(whitening.T @ curvature @ whitening)
        tense = replace(self, tension=True, _penalty=full)
        return replace(tense, _slopes=slopes.ravel(), _spectrum=spectrum)
