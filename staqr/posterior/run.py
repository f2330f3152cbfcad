"""The plan of a run, and its chains and draws."""

import math
import secrets
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal, Self

import numpy as np
import pandas as pd

from staqr.errors import require_choice, require_integer
from staqr.numerics.jit import Array
from staqr.posterior.convergence import Diagnosis, diagnose
from staqr.posterior.draws import Draws
from staqr.posterior.level import Level
from staqr.runtime import memory
from staqr.terms.contract import State, Term

WARMUP = 400
PLACED_WARMUP = 100
"""Sweeps for a chain that starts within the posterior, and has only its moves to tune."""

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
            WARMUP if warmup is None else require_integer("warmup", warmup, 0),
            require_integer("chains", chains, 1, 1000),
            require_integer("thin", thin, 1),
            secrets.randbits(32) if seed is None else require_integer("seed", seed, 0),
            *methods,
        )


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


@dataclass(eq=False)
class Run:
    """The chains' states by level and chain, and their draws as (chain, draw, tau, ...).

    At each level, draw ``j`` (from 1) was made at sweep ``warmups + j * thins``. A level without
    chains has independent draws from expectation propagation. ``notes`` and ``cautions`` are what
    the printed fit has to say about the run; the latter were also warnings.
    """

    schedule: Schedule
    levels: tuple[Level, ...]
    states: list[list[ChainState]]
    draws: Draws
    warmups: Array
    thins: Array
    diagnoses: dict[str, Diagnosis] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    cautions: tuple[str, ...] = ()

    @property
    def length(self) -> int:
        """The draws of each chain."""
        return int(self.draws["scale"].shape[1])

    @property
    def taus(self) -> pd.Index:
        """The levels, as the labels of a table."""
        return pd.Index([level.tau for level in self.levels], name="tau")

    @property
    def chained(self) -> list[int]:
        """The positions of the levels that have chains."""
        return [k for k, states in enumerate(self.states) if states]

    @property
    def methods(self) -> pd.Series:
        """How each level was fitted."""
        return pd.Series(["mcmc" if row else "ep" for row in self.states], self.taus, name="method")

    @property
    def bytes_per_draw(self) -> int:
        """The memory that one more draw of every chain takes."""
        return sum(v.itemsize * len(v) * math.prod(v.shape[2:]) for v in self.draws.values())

    def without_first(self, draws: int, terms: Sequence[Term]) -> "Run":
        """Return a copy in which the first draws count as warm-up."""
        count = require_integer("burnin", draws, 0, self.length - 1)
        rest = {name: values[:, count:].copy() for name, values in self.draws.items()}
        return replace(self, warmups=self.warmups + count * self.thins, draws=rest).diagnosed(terms)

    def diagnosed(self, terms: Sequence[Term], threads: int = 1) -> Self:
        """Diagnose the draws as they are now, and return this same run."""
        estimated = self.levels[0].scale is None
        self.diagnoses = diagnose(
            terms, self.draws, scale=estimated, threads=threads, chained=self.chained
        )
        return self

    def with_room_for(self, length: int, thinning: Array | None = None) -> "Run":
        """Return a copy with ``length`` draws, the new ones still to be made.

        ``thinning`` multiplies each level's own.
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
