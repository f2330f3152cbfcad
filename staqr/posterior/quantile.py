"""What is known of the posterior at one quantile before any draw is made."""

from dataclasses import dataclass, replace
from enum import StrEnum, auto
from typing import Any, Literal

from staqr.numerics.jit import Array
from staqr.posterior.likelihood import WorkingLikelihood
from staqr.terms.contract import State, Term

Matrix = Any
"""Sparse cross-products of the design, in the model's order, with one of each symmetric pair."""

StandIns = dict[int, tuple[Array, Array]]
"""By a term's position, the precision's values and the mean of a normal prior that takes the place
of one whose hyperparameters only a chain can move."""


@dataclass(frozen=True, eq=False)
class Cavities:
    """Each row's site, and its predictor in the fit without that site.

    The site is normal in the predictor. It has the ``site_precision``, and its logarithm has the
    ``site_slope`` at the posterior mean. Both are for one copy of the row.
    """

    site_precision: Array
    site_slope: Array
    loo_residual: Array
    cavity_variance: Array


@dataclass(frozen=True, eq=False)
class Profile:
    """One independent direction of the posterior of the log variances at some ``positions``.

    The rows of its ``table`` hold a cumulative probability, and then their offsets from the mode.
    """

    positions: Array
    table: Array


@dataclass(frozen=True, eq=False)
class Approximation:
    """The posterior that expectation propagation arrived at, under one ``scale``.

    Attributes
    ----------
    centre, gram, score
        The sites' log likelihood is ``score' s - s' gram s / 2`` at ``centre + s``.
    mean, states, log_variances
        The coefficients, term after term; the terms' hyperparameters at their mode; and that mode.
    profiles, linear
        The posterior of the log variances, in independent directions. Each row of ``linear`` is
        one standard deviation of a normal one, in proportion to which the coefficients move.
    converged
        Whether the sites came to rest and the profiles to an end.
    stand_ins
        For the terms whose draws come from a chain.
    cavities
        None if the rows lie elsewhere.
    """

    scale: float
    centre: Array
    gram: Matrix
    score: Array
    mean: Array
    states: tuple[State, ...]
    log_variances: Array
    profiles: tuple[Profile, ...]
    linear: Array
    converged: bool
    stand_ins: StandIns
    cavities: Cavities | None


@dataclass(frozen=True, eq=False)
class ChainState:
    """All that is needed to continue a chain, here or on another machine.

    A new chain that is ``placed`` has its first coefficients already.
    """

    sweeps: int
    coefficients: Array
    hyperparameters: tuple[State, ...]
    scale: float
    tuning: dict[str, float]
    random: Array
    placed: bool = False


@dataclass(frozen=True, eq=False)
class Centre:
    """The normal mixed model that gives all quantiles the effects of their small groups.

    Those are the coefficients that are ``shared``. In a quantile's own fit, which has these
    ``terms``, they are the deviations from that. Among the centre's ``normal_terms``, normal
    effects stand in for any ``mixtures``. Their draws come from chains on its sites, which have
    these ``states`` and keep one sweep in ``thin``.
    """

    approximation: Approximation
    normal_terms: tuple[Term, ...]
    terms: tuple[Term, ...]
    shared: Array
    mixtures: tuple[int, ...] = ()
    states: tuple[ChainState, ...] = ()
    thin: int = 1

    def without_rows(self) -> "Centre":
        """Return a copy with nothing that has a value for each row."""
        return replace(self, approximation=replace(self.approximation, cavities=None))


@dataclass(frozen=True)
class Loading:
    """A factor's ``value``, and what one standard ``error`` in its source adds to it."""

    value: float
    error: float


@dataclass(frozen=True, eq=False)
class Sharing:
    """How one quantile shares the centre's effects: times a ``loading``.

    Their error leaves its coefficients with a bias, which is about as large as the ``doubt``.
    """

    loading: Loading
    doubt: Array


@dataclass(frozen=True, eq=False)
class Dependent:
    """What a sandwich becomes, in some directions, if only units of rows are independent.

    The ``directions`` turn the meat's noise into standard normal coordinates, and each of those
    moves the coefficients by a column of ``responses``. The coordinates give way to ``remainder``
    times themselves, plus ``loadings'`` times one Student's vector with so many degrees of
    ``freedom``, which all quantiles share. Other directions have one ``design_effect``.
    """

    directions: Array
    responses: Array
    remainder: Array
    loadings: Array
    freedom: float
    design_effect: float


@dataclass(frozen=True, eq=False)
class Sandwich:
    """The sampling covariance ``B^-1 M B^-1``, with ``B = bread + K`` and ``M = meat + K``.

    ``K`` is the prior's precision. The estimate is the posterior mean plus the ``shift``. Inner
    products of ``scores`` with other quantiles' give the correlation of their estimates.
    ``meat_weights`` has each row's weight in the meat, unless the rows lie elsewhere.
    It has a ``sharing`` if the run has a centre, and is ``dependent`` if the rows are. The
    rows have an ``influence`` if that is not their sites' slope.
    """

    bread: Matrix
    meat: Matrix
    shift: Array
    scores: Array
    meat_weights: Array | None
    sharing: Sharing | None = None
    dependent: Dependent | None = None
    influence: Array | None = None


class Cause(StrEnum):
    """What a check can find. `staqr.checks.wording` has a sentence for each."""

    # Reasons to distrust expectation propagation.
    SKEWED_GROUPS = auto()
    UNTRIED_TERM = auto()
    SELECTION_IN_TAIL = auto()
    STRAYED = auto()
    NOT_CONVERGED = auto()
    # Reasons to distrust a calibrated fit by either method.
    IN_ATOM = auto()
    UNDETERMINED = auto()
    ALL_CENSORED = auto()
    BEYOND_FOLLOW_UP = auto()
    FEW_UNITS = auto()
    FEW_INFORMING = auto()
    MANY_GROUPS = auto()
    RUNS_IN_TIME = auto()
    TWO_READINGS = auto()
    RUNAWAY = auto()
    THIN_TAIL = auto()
    HEAVY_TAIL = auto()
    SMALL_GROUPS = auto()
    THIN_PLACE = auto()
    MISSED_SHARE = auto()
    COARSE_ROUNDING = auto()
    RUNS = auto()
    FOLLOWS_ROWS = auto()
    UNSETTLED = auto()


@dataclass(frozen=True)
class Finding:
    """A ``cause`` for concern, with any term, column or place that it is about, and a figure."""

    cause: Cause
    subject: str = ""
    detail: str = ""
    value: float = 0.0


@dataclass(frozen=True, eq=False)
class QuantileFit:
    """One quantile's likelihood, and the ``method`` that draws from its posterior.

    There is an ``approximation`` if expectation propagation ran, a ``doubt`` if that may be poor,
    and a ``sandwich`` if the scale is calibrated. The ``likelihood`` is None without the rows. The
    quantile is ``in_atom`` if it sits on a value that many responses share.
    """

    tau: float
    method: Literal["ep", "mcmc"]
    likelihood: WorkingLikelihood | None
    approximation: Approximation | None = None
    doubt: Cause | None = None
    sandwich: Sandwich | None = None
    findings: tuple[Finding, ...] = ()
    in_atom: bool = False

    @property
    def censored(self) -> bool:
        """Whether in some rows the quantile is not seen, and its estimate may be anything."""
        causes = Cause.ALL_CENSORED, Cause.BEYOND_FOLLOW_UP, Cause.UNDETERMINED, Cause.RUNAWAY
        return any(finding.cause in causes for finding in self.findings)

    def without_rows(self) -> "QuantileFit":
        """Return a copy with nothing that has a value for each row."""
        approximation = self.approximation and replace(self.approximation, cavities=None)
        sandwich = self.sandwich and replace(self.sandwich, meat_weights=None, influence=None)
        return replace(self, likelihood=None, approximation=approximation, sandwich=sandwich)
