"""What the methods and the results ask of a term.

A term adds ``design(data) @ coefficients`` to the predictor. Given its hyperparameters, the
coefficients have a Gaussian prior with ``mean(state)`` and ``precision(state)``, restricted to
``constraints() @ coefficients = 0``. The term itself is an immutable description: all that changes
along a chain is in the state.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
import pandas as pd

from staqr.numerics.design import Design
from staqr.numerics.jit import Array
from staqr.numerics.variates import Random
from staqr.terms import constants
from staqr.terms.columns import is_measured, numeric
from staqr.terms.dates import like
from staqr.terms.graph import Graph
from staqr.terms.offers import Offers
from staqr.terms.summaries import Elsewhere, Weighted, rows_behind

State = dict[str, Any]
"""One chain's hyperparameters by name: numbers, or arrays whose shapes never change."""

Axes = Mapping[str, Sequence[Any]]
"""The dimensions of an array in order, each with its labels."""

INTERCEPT = "Intercept"


@dataclass(frozen=True)
class Context:
    """What a term may know of the rest of the model.

    Attributes
    ----------
    unit
        A robust spread of the response. Priors stated in this unit suit any response.
    linear
        The columns of the linear term, ``"Intercept"`` among them if there is one.
    graphs
        The neighbours of the regions in each column that has a map.
    binary
        Whether the response is binary.
    calibrated
        Whether the scale is calibrated.
    weights
        How many copies each row counts as; None if one.
    main_effects
        The columns that are in the model by themselves, as linear terms or as smooth ones.
    names
        The names of all terms.
    """

    unit: float = 1.0
    linear: tuple[str, ...] = ()
    graphs: Mapping[str, Graph] = field(default_factory=dict)
    binary: bool = False
    calibrated: bool = False
    weights: Array | None = None
    main_effects: tuple[str, ...] = ()
    names: tuple[str, ...] = ()
    _elsewhere: Elsewhere | None = field(default=None, repr=False)
    _bounded: bool = field(default=False, repr=False)  # whether some rows may give only a bound
    _effects: tuple[tuple[str, ...], ...] = field(default=(), repr=False)  # each term's columns
    _knots: int = field(default=constants.KNOTS, repr=False)  # for a curve that chooses its own

    @property
    def has_intercept(self) -> bool:
        """Whether the linear term has an intercept."""
        return INTERCEPT in self.linear

    @property
    def vague_shape(self) -> float:
        """A default shape for gamma hyperpriors.

        Binary data that a term can separate put no bound on its size, so there the prior must.
        """
        return 1.0 if self.binary else 0.001

    def _rows(self, data: pd.DataFrame) -> Weighted:
        return rows_behind(data, self.weights, self._elsewhere)


@dataclass(frozen=True)
class Conditional:
    """The likelihood of one term's coefficients given all else, which is Gaussian.

    Attributes
    ----------
    coefficients
        Their current values.
    design, weights, response
        Row by row, ``response ~ N(design.dot(coefficients), 1 / weights)``.
    constraints
        The term's constraints that hold in this model, if any.
    """

    coefficients: Array
    design: Design
    weights: Array
    response: Array
    constraints: Array | None = None

    def by_distinct_row(self) -> tuple[Array, Array]:
        """Sum the weights and the weighted response over each distinct row of the design."""
        index, count = self.design.index, self.design.values.shape[1]
        totals = np.bincount(index, self.weights * self.response, count)
        return np.bincount(index, self.weights, count), totals

    def _of_columns(self, columns: slice, constraints: Array | None) -> "Conditional":
        """Return the likelihood of some coefficients, given the others.

        The design is dense, or else the rows that have those columns have no others.
        """
        design, part = self.design, self.coefficients[columns]
        if design.is_dense:
            values, places = design.values[columns], design.columns[:, : len(part)]
            of_others = (self.coefficients @ design.values - part @ values)[design.index]
            narrow = Design(values, places, design.starts, design.index, len(part))
            return Conditional(part, narrow, self.weights, self.response - of_others, constraints)
        first, last = np.searchsorted(design.columns[:, 0], [columns.start, columns.stop])
        starts, (weights, totals) = design.starts[first : last + 1], self.by_distinct_row()
        rows, index = slice(starts[0], starts[-1]), np.arange(starts[-1] - starts[0])
        values = np.ascontiguousarray(design.values[:, rows])
        places = design.columns[first:last] - columns.start
        narrow = Design(values, places, starts - starts[0], index.astype(np.uint32), len(part))
        return Conditional(part, narrow, weights[rows], totals[rows] / weights[rows], constraints)

    def cross_products(self) -> tuple[Array, Array]:
        """Return ``Z' W Z`` and ``Z' W response`` as dense arrays."""
        design, (weights, totals) = self.design, self.by_distinct_row()
        if design.is_dense:
            return (design.values * weights) @ design.values.T, design.values @ totals
        rows = design.distinct()
        return (rows.T @ (rows * weights[:, None])).toarray(), rows.T @ totals


class Term(ABC):
    """Base class of every term. Write yours as a frozen dataclass.

    Only ``name``, ``columns``, ``design`` and ``precision`` are required.
    """

    def __init_subclass__(cls) -> None:
        """Keep a class that changes the prior from inheriting shortcuts for its parent's."""
        for shortcut, sources in {
            "derivatives": {"precision", "log_prior", "variances"},
            "records": {"record"},
            "_proposed": {"redraw"},
            "_reads_rows": {"redraw"},
        }.items():
            if sources & vars(cls).keys() and shortcut not in vars(cls):
                setattr(cls, shortcut, getattr(Term, shortcut))

    # ---- Required

    @property
    @abstractmethod
    def name(self) -> str:
        """The term's name in results."""

    @property
    @abstractmethod
    def columns(self) -> Sequence[str]:
        """The data columns that it reads."""

    @abstractmethod
    def design(self, data: pd.DataFrame) -> Any:
        """Return the design for any rows, as a NumPy array or a SciPy sparse matrix."""

    @abstractmethod
    def precision(self, state: State) -> Array:
        """Return the precision's values, in the order of ``structure().data``."""

    # ---- Optional: learning from the data

    def learn(self, data: pd.DataFrame, context: Context) -> Self:
        """Return a copy that holds what it needs of the training data, such as knots.

        For a Dask DataFrame, ``data`` is an outline: each column has all its labels, or its range
        and its quantiles, but the columns are not related as they are in the rows.
        """
        return self

    def completed(self, lacks: Callable[[Array], bool]) -> Self:
        """Return a copy without the constraints that this model does not need to be identified.

        ``lacks(coefficients)`` is true if no other term spans the effect of those coefficients,
        which from then on counts as spanned. It is called after all terms have learned.
        """
        return self

    # ---- Optional: the rest of the prior

    def structure(self) -> Any:
        """Return a symmetric sparse CSR matrix with the precision's pattern; None if diagonal."""
        return None

    def mean(self, state: State) -> Array | None:
        """Return the prior mean; None if it is zero."""
        return None

    def constraints(self) -> Array | None:
        """Return the matrix ``A`` of the constraints ``A @ coefficients = 0``, if any."""
        return None

    def flat_directions(self) -> Mapping[str, Array]:
        """Name the directions that neither prior nor constraints restrict; the data must."""
        return {}

    @property
    def scaled(self) -> bool:
        """Whether the sampler divides the precision, then diagonal, by the likelihood's scale."""
        return False

    # ---- Optional: hyperparameters, by any mixture of three kinds of update

    def start(self, rng: Random) -> State:
        """Draw a chain's first state."""
        return {}

    def update(self, state: State, coefficients: Array, scale: float, rng: Random) -> State:
        """Draw hyperparameters given the coefficients."""
        return state

    @property
    def variances(self) -> Sequence[str]:
        """Positive numbers in the state that the sampler moves, coefficients integrated out."""
        return ()

    def log_prior(self, state: State) -> float:
        """Return the log density of ``variances`` plus half the precision's log determinant."""
        return 0.0

    def derivatives(self, state: State) -> tuple[Array, Array]:
        """Differentiate ``precision`` and ``log_prior`` in the logarithm of each of ``variances``.

        The results are (variance, value) and (variance,). By default they are central differences.
        """
        of_precision, of_log_prior, step = [], [], constants.PRIOR_STEP
        for name in self.variances:
            up, down = (state | {name: state[name] * math.exp(move)} for move in (step, -step))
            of_precision.append(self.precision(up) - self.precision(down))
            of_log_prior.append(self.log_prior(up) - self.log_prior(down))
        return np.array(of_precision) / (2 * step), np.array(of_log_prior) / (2 * step)

    def _independent_parts(self, state: State) -> Sequence[tuple["Term", State]]:
        """Split it into terms of equal size with independent priors, in the order of its values."""
        return [(self, state)]

    @property
    def _shaping(self) -> Sequence[str]:
        """Those of its ``variances`` that only share the first one out among its coefficients."""
        return ()

    @property
    def _orthogonal(self) -> bool:
        """Whether its constraints keep it, and so its variances, apart from the other terms."""
        return False

    def _at_least(self, state: State) -> Self:
        """Return a copy whose prior keeps its variances from falling far below those of a state."""
        return self

    @property
    def _superposable(self) -> bool:
        """Whether two of its normal effects add up to a third, as `_superposed` says."""
        return False

    def _superposed(self, first: State, factors: Array, second: State) -> State:
        """Return the records of ``factors`` times one effect plus another. Draws come first."""
        raise NotImplementedError

    def _scaled(self, state: State, factor: float) -> State:
        """Return a state whose prior has ``factor`` times the variance."""
        raise NotImplementedError

    def _unmixed(self) -> "Term":
        """Return a term of normal effects that can stand in for it, if it is a mixture of such."""
        return self

    @property
    def _reads_rows(self) -> bool:
        """Whether `redraw` needs its own design, and not just any with the same cross-products."""
        return overrides(self, "redraw")

    def _proposed(
        self, state: State, conditional: Conditional, correlation: float, rng: Random
    ) -> tuple[State, Array]:
        """Redraw reversibly, which can serve as a proposal, and keep some of the coefficients."""
        raise NotImplementedError

    def _shrunk(self, precisions: Array) -> Self:
        """Return a copy whose flat or learned prior has become a normal with these precisions."""
        raise NotImplementedError

    def redraw(self, state: State, conditional: Conditional, rng: Random) -> tuple[State, Array]:
        """Draw hyperparameters and coefficients together, given the Gaussian likelihood."""
        return state, conditional.coefficients

    @property
    def gaussian(self) -> bool:
        """Whether the sampler draws the coefficients. If not, ``redraw`` alone does."""
        return True

    # ---- Optional: sampling in other coordinates

    def working_design(self, data: pd.DataFrame) -> Any:
        """Return the design to sample with, if another one mixes better; ``report`` maps back."""
        return self.design(data)

    def report(self, draws: Array, records: State) -> tuple[Array, Mapping[str, Array]]:
        """Map rows of working coefficients to those of ``design``.

        ``records`` has the hyperparameters of the same draws. If the working design was centred,
        the second result has the amounts by which that changed the ``"Intercept"``.
        """
        return draws, {}

    def first_coefficients(self) -> Array | None:
        """Return where chains start; None for a least-squares fit."""
        return None

    # ---- Optional: results

    def offers(self) -> Offers:
        """Declare what results it has. By default, unless it is tabulated, an effect to draw."""
        return Offers(effect_over=() if self.tabulated else self.columns)

    @property
    def tabulated(self) -> bool:
        """Whether each coefficient means something alone and so belongs in the summary."""
        return False

    def axes(self) -> Axes:
        """Label the coefficients. By default they are numbered."""
        return {}

    def grid(self, data: pd.DataFrame) -> pd.DataFrame:
        """Return the values of ``columns`` at which to show the effect."""
        values = data[list(self.columns)]
        if values.shape[1] == 1 and is_measured(column := values.iloc[:, 0]):
            x = numeric(values, self.columns[0], self.name)
            points = np.linspace(x.min(), x.max(), constants.CURVE_GRID)
            return pd.DataFrame({column.name: like(points, column)})
        return values.drop_duplicates().sort_values(list(self.columns), ignore_index=True)

    @property
    def centred(self) -> bool:
        """Whether its effect is shown less its mean over the data."""
        return True

    def record(self, state: State) -> State:
        """Select or derive the hyperparameters to keep with each draw."""
        return state

    def records(self, state: State, variances: Array) -> State:
        """Stack the records of a state with each row of ``variances`` in turn, for many draws."""
        names = self.variances
        return stacked(
            [self.record(state | dict(zip(names, row, strict=True))) for row in variances.tolist()]
        )

    def hyperparameter_axes(self) -> Mapping[str, Axes]:
        """Label the recorded arrays. By default they are numbered."""
        return {}

    @property
    def unmonitored(self) -> Sequence[str]:
        """Recorded hyperparameters that summaries and convergence checks leave out."""
        return ()

    @property
    def unawaited(self) -> Sequence[str]:
        """Recorded hyperparameters that are reported, but whose convergence is not waited for."""
        return ()

    def review(self, records: State) -> Sequence[str]:
        """Return warnings about a finished run's hyperparameters, shaped (chain, draw, tau)."""
        return ()


def stacked(records: Sequence[State]) -> State:
    """Turn one term's records of several draws into one array for each name."""
    return {name: np.array([record[name] for record in records]) for name in records[0]}


def overrides(term: Term, method: str) -> bool:
    """Tell whether a term defines an optional method, so that a sweep can skip idle calls.

    A term that only passes its calls on names the one that answers them as ``_delegate``.
    """
    kind = type(getattr(term, "_delegate", term))
    return getattr(kind, method) is not getattr(Term, method)
