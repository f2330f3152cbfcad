"""The plan of a run, and its chains and draws."""

import math
import secrets
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal, Self

import numpy as np
import pandas as pd

from staqr.distribution.family import Family
from staqr.errors import require_choice, require_integer
from staqr.model.model import Model
from staqr.numerics.jit import Array
from staqr.posterior import constants
from staqr.posterior.convergence import Diagnosis, diagnose
from staqr.posterior.draws import Draws
from staqr.posterior.likelihood import WorkingLikelihood
from staqr.posterior.quantile import (
    Approximation,
    Cavities,
    Centre,
    ChainState,
    QuantileFit,
    Sandwich,
)
from staqr.runtime import memory
from staqr.terms.contract import State, Term

Start = tuple[Array, tuple[State, ...]]
"""The coefficients and hyperparameters at which a chain begins."""


@dataclass(frozen=True)
class Schedule:
    """How many sweeps each chain makes and keeps, by which moves, and from which seed."""

    draws: int | Literal["auto"]
    warmup: int
    chains: int
    thin: int
    seed: int
    moves: str = "auto"
    cholesky: str = "auto"

    def __post_init__(self) -> None:
        require_choice("moves", self.moves, ["auto", "gibbs"])
        require_choice("cholesky", self.cholesky, ["auto", "builtin", "cholmod"])

    @classmethod
    def checked(
        cls, draws: Any, warmup: Any, chains: Any, thin: Any, seed: Any, *methods: str
    ) -> "Schedule":
        """Check the user's arguments and fill in the defaults."""
        automatic = isinstance(draws, str) and draws == "auto"
        return cls(
            "auto" if automatic else require_integer("draws, unless 'auto',", draws, 1),
            constants.WARMUP if warmup is None else require_integer("warmup", warmup, 0),
            require_integer("chains", chains, 1, 1000),
            require_integer("thin", thin, 1),
            secrets.randbits(32) if seed is None else require_integer("seed", seed, 0),
            *methods,
        )


@dataclass(frozen=True, eq=False)
class Whitening:
    """How a quantile's first draws were standardised for the sandwich, so that later ones are too.

    It has their ``centre``, the ``spreads`` of their whitened coordinates, and the coefficients
    that are ``held`` because some draws leave them out.
    """

    centre: Array
    spreads: Array
    held: Array


@dataclass(frozen=True, eq=False)
class RecordedChecks:
    """What was computed from rows that lie elsewhere, while they were at hand.

    That is the table of ``loo``, and the ``shares`` under the leave-one-out fit by the column that
    they go along. With enough levels, there is the ``family`` of the predictive distributions.
    """

    loo: pd.DataFrame
    shares: dict[str, pd.DataFrame]
    family: Family | None = None


@dataclass(frozen=True)
class Support:
    """What the ties show of the values that an uncensored response can take.

    ``low`` and ``high`` are its extremes, if many rows have them. It may be all ``whole`` numbers.
    """

    low: float = -math.inf
    high: float = math.inf
    whole: bool = False


@dataclass(eq=False)
class Run:
    """The ``fits`` of all quantiles, and their draws as (chain, draw, tau, ...).

    ``states`` has the chains of each quantile, whose draw ``j`` (from 1) was made at sweep
    ``warmups + j * thins``. A quantile without chains has independent draws. ``notes`` and
    ``cautions`` are what the printed fit has to say about the run; the latter were also warnings.
    ``atoms`` are the values that many responses share, if expectation propagation has looked.
    There is a ``centre`` if the quantiles share the effects of small groups.
    """

    schedule: Schedule
    fits: tuple[QuantileFit, ...]
    states: list[list[ChainState]]
    draws: Draws
    warmups: Array
    thins: Array
    diagnoses: dict[str, Diagnosis] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    cautions: tuple[str, ...] = ()
    whitenings: tuple[Whitening, ...] = ()
    atoms: tuple[float, ...] = ()
    recorded: RecordedChecks | None = None
    support: Support = field(default_factory=Support)
    centre: Centre | None = None

    @property
    def length(self) -> int:
        """The draws of each chain."""
        return int(self.draws["scale"].shape[1])

    @property
    def taus(self) -> pd.Index:
        """The quantiles' levels, as the labels of a table."""
        return pd.Index([fit.tau for fit in self.fits], name="tau")

    @property
    def exact(self) -> list[int]:
        """The positions of the quantiles that have chains on the rows."""
        return [k for k, fit in enumerate(self.fits) if fit.method == "mcmc"]

    @property
    def on_sites(self) -> list[int]:
        """The positions of those that have chains on the sites, for some terms."""
        approximated = (fit.approximation if fit.method == "ep" else None for fit in self.fits)
        return [k for k, sites in enumerate(approximated) if sites and sites.stand_ins]

    @property
    def terms_on_sites(self) -> list[int]:
        """The positions of the terms that have chains on some quantile's sites, or the centre's."""
        of_quantiles = (j for k in self.on_sites for j in self.approximations[k].stand_ins)
        return sorted({*of_quantiles, *(self.centre.mixtures if self.centre else ())})

    @property
    def chained(self) -> list[int]:
        """The positions of the quantiles whose draws are not independent."""
        mixed = self.centre is not None and bool(self.centre.mixtures)
        return [k for k, states in enumerate(self.states) if states or mixed]

    @property
    def methods(self) -> pd.Series:
        """How each quantile was fitted."""
        return pd.Series([fit.method for fit in self.fits], self.taus, name="method")

    @property
    def likelihoods(self) -> list[WorkingLikelihood]:
        """One for each quantile, or none if the rows are gone."""
        return [fit.likelihood for fit in self.fits if fit.likelihood is not None]

    @property
    def approximations(self) -> list[Approximation]:
        """One for each quantile, or none if expectation propagation did not run."""
        return [fit.approximation for fit in self.fits if fit.approximation]

    @property
    def cavities(self) -> list[Cavities]:
        """One for each approximation, or none if the rows are gone."""
        return [fit.cavities for fit in self.approximations if fit.cavities is not None]

    @property
    def sandwiches(self) -> list[Sandwich]:
        """One for each quantile, or none if the scale is not calibrated."""
        return [fit.sandwich for fit in self.fits if fit.sandwich]

    def rearranged(self, quantiles: Array) -> Array:
        """Sort quantiles along the last axis. A level that is censored gives way to the others."""
        seen = np.array([not fit.censored for fit in self.fits])
        if seen.all() or not seen.any():
            return np.sort(quantiles)
        result, places = quantiles.copy(), np.flatnonzero(seen)
        result[..., seen] = np.sort(quantiles[..., seen])
        for k in np.flatnonzero(~seen):
            low, high = places[places < k][-1:], places[places > k][:1]
            least = result[..., low].max(axis=-1, initial=-np.inf)
            result[..., k] = result[..., k].clip(
                least, result[..., high].min(axis=-1, initial=np.inf)
            )
        return np.sort(result)

    @property
    def bytes_per_draw(self) -> int:
        """The memory that one more draw of every chain takes."""
        return sum(v.itemsize * len(v) * math.prod(v.shape[2:]) for v in self.draws.values())

    def as_fitted(self, model: Model) -> Model:
        """Return the model of each quantile's own fit."""
        return model if self.centre is None else model.with_terms(self.centre.terms)

    def without_first(self, draws: int, terms: Sequence[Term]) -> "Run":
        """Return a copy in which the first draws count as warm-up."""
        count = require_integer("burnin", draws, 0, self.length - 1)
        rest = {name: values[:, count:].copy() for name, values in self.draws.items()}
        return replace(self, warmups=self.warmups + count * self.thins, draws=rest).diagnosed(terms)

    def diagnosed(self, terms: Sequence[Term], threads: int = 1) -> Self:
        """Diagnose the draws as they are now, and return this same run."""
        estimated = not self.approximations and self.likelihoods[0].scale_prior is not None
        self.diagnoses = diagnose(
            terms, self.draws, scale=estimated, threads=threads, chained=self.chained
        )
        return self

    def with_room_for(self, length: int, thinning: Array | None = None) -> "Run":
        """Return a copy with ``length`` draws, the new ones still to be made.

        ``thinning`` is a factor on each quantile's thinning.
        """
        memory.require_room(length, self.schedule.thin, self.bytes_per_draw)
        steps = np.ones_like(self.thins) if thinning is None else thinning
        draws = {}
        for name, values in self.draws.items():
            draws[name] = np.zeros((len(values), length, *values.shape[2:]), values.dtype)
            for k, step in enumerate(steps):
                draws[name][:, : self.length // step, k] = values[:, step - 1 :: step, k]
        states = [list(row) for row in self.states]
        return replace(self, states=states, draws=draws, thins=self.thins * steps, diagnoses={})
