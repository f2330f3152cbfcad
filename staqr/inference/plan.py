"""The working likelihood at each quantile, and the method that draws from it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from staqr.calibration.exact import beside_the_minimiser
from staqr.calibration.sandwich import Robust, sandwich
from staqr.calibration.scale import Calibrated, at_scale, calibrate
from staqr.calibration.ties import Ties
from staqr.checks.cautions import Cautions
from staqr.errors import StaqrError, collecting, listing
from staqr.model.model import IN_MEMORY, Model
from staqr.model.partitioned import Partitioned
from staqr.numerics.jit import Array
from staqr.partitions.parts import Parts
from staqr.posterior.level import Level, Sandwich, Sums, Surrogate
from staqr.posterior.run import Schedule
from staqr.propagation.evidence import Given
from staqr.propagation.pilot import Visited, run_on_sites, run_pilot
from staqr.propagation.prior import Prior
from staqr.propagation.rows import Cavities, Likelihood
from staqr.propagation.start import LeastSquares
from staqr.propagation.support import beyond_reach, group_size, needs_chain
from staqr.propagation.system import System
from staqr.runtime.progress import Progress

_ATOM = 0.05  # share of the rows that an atom must pin for the posterior to be far from normal
# With fewer of a group's rows beyond the quantile, its posterior is so skewed that propagation
# makes it over 7% too narrow (benchmarks/agreement.py).
_FEWEST_BEYOND = 0.8
_IN_ATOM = "the quantile sits on a value that many responses share"
_ASTRAY = "expectation propagation did not converge"


@dataclass(frozen=True, eq=False)
class Plan:
    """The levels with their surrogates, factorised as ``givens``, and which are to get chains.

    Chains can be ``placed`` at the surrogate's draws unless a term has a stand-in in it. ``rows``
    has each level with the numbers of each partition's own rows, and ``heaps`` are the response's.
    """

    levels: list[Level]
    givens: list[Given]
    chained: list[int]
    placed: bool
    notes: tuple[str, ...]
    cautions: tuple[str, ...]
    rows: list[Parts[Level]]
    heaps: tuple[float, ...]


def require_reach(model: Model) -> None:
    """Refuse a model that expectation propagation cannot fit."""
    reason = None
    if names := beyond_reach(model.terms, model.sizes):
        reason = f"{listing(names)}, whose prior is not normal"
    elif model.response.binary:
        reason = "a binary response"
    elif model.scale == "estimate":
        reason = "an estimated scale"
    if reason and model.outline:
        raise StaqrError(
            f"A Dask DataFrame is fitted by expectation propagation, which cannot fit {reason}. "
            f"{IN_MEMORY}"
        )
    if reason:
        raise StaqrError(f"method='ep' cannot fit {reason}. Use method='mcmc' or 'auto'.")


def make_plan(
    model: Model,
    taus: Sequence[float],
    method: str,
    schedule: Schedule,
    progress: bool,
    rows: Partitioned | None = None,
) -> Plan:
    """Propagate at every quantile, and see where that will do for the draws.

    ``rows`` are needed if the model has none.
    """
    rows = rows or Partitioned.of(model)
    with Progress("levels", len(taus), progress) as bar:
        planner = _Planner(model, rows, schedule)
        found = rows.data.together([partial(planner.at, tau, bar) for tau in taus])
    levels, givens = [own.level for own in found], [own.given for own in found]
    if planner.cautions:
        levels = _tied_together(levels, [own.scores for own in found if own.scores])
    doubts: dict[str, list[float]] = {}
    for k, own in enumerate(found):
        if own.doubt:
            doubts.setdefault(own.doubt, []).append(taus[k])
        if method != "ep":
            levels[k] = _for_chains(levels[k], own.doubt)
    texts = [f"At tau = {listing(own)} {doubt}" for doubt, own in doubts.items()]
    cautions, notes = planner.cautions.texts() if planner.cautions else [], []
    if method == "ep":
        chained = []
        rough = [text for text in texts if not text.endswith(_ASTRAY)]  # the fit says that itself
        cure = (
            "Check with a sample in memory, which gets MCMC."
            if model.outline
            else "Use method='auto'."
        )
        cautions += [f"{text}, so the draws may be off. {cure}" for text in rough]
    elif method == "mcmc" or planner.piloted:
        chained = list(range(len(taus)))
    else:
        chained = [k for k, tau in enumerate(taus) if any(tau in own for own in doubts.values())]
        notes = [f"{text}, so MCMC was used." for text in texts]
    parts = [own.rows for own in found]
    return Plan(
        levels,
        givens,
        chained,
        not planner.piloted,
        tuple(notes),
        tuple(cautions),
        parts,
        planner.ties.heaps,
    )


def _tied_together(levels: Sequence[Level], scores: Sequence[Parts[Array]]) -> list[Level]:
    """Give the sandwiches short vectors that have the products of the rows' scores."""
    root = np.ones((1, 1))
    if len(scores) > 1:
        products = scores[0].total(lambda *own: (rows := np.array(own)) @ rows.T, *scores[1:])
        sizes = np.sqrt(products.diagonal())
        values, vectors = np.linalg.eigh(products / sizes / sizes[:, None])
        root = vectors * np.sqrt(np.maximum(values, 0))
    return [
        replace(level, sandwich=level.sandwich and replace(level.sandwich, scores=own))
        for level, own in zip(levels, root, strict=True)
    ]


def _for_chains(level: Level, doubt: str | None) -> Level:
    assert level.surrogate is not None
    converged = level.surrogate.converged and doubt != _IN_ATOM
    return replace(level, surrogate=replace(level.surrogate, visited=(), converged=converged))


@dataclass(frozen=True, eq=False)
class _Found:
    """A level, its factorised surrogate, any reason to ``doubt`` that, and its rows' parts."""

    level: Level
    given: Given
    doubt: str | None
    rows: Parts[Level]
    scores: Parts[Array] | None


class _Planner:
    """What all quantiles share."""

    def __init__(self, model: Model, rows: Partitioned, schedule: Schedule) -> None:
        self._model, self._rows, self._schedule = model, rows, schedule
        self._system, self._group_size = (
            System.of(model, schedule.cholesky, rows),
            group_size(model, rows),
        )
        self.ties = Ties.of(rows.response, model.count)
        pairs = enumerate(zip(model.terms, model.sizes, strict=True))
        self.piloted = [k for k, pair in pairs if needs_chain(*pair)]
        self._start = self._first_start()
        self.cautions = Cautions(model, rows, self.ties) if model.scale == "calibrated" else None

    def at(self, tau: float, bar: Progress) -> _Found:
        """Propagate at one quantile."""
        visited: Visited = ()
        found, response = self._propagate(self._start, tau), self._rows.response
        if self.piloted:
            start, visited = self._after_pilot(found)
            found = self._propagate(start, tau)
        sites, robust = found.sites, None
        pinned, in_atom = self.ties.pinned(sites.rows, found.sharpness)
        weight = pinned.later(lambda own, its: its.weighted(1.0 * own).sum(), response)
        surrogate = replace(
            sites.surrogate(found.level.map(Likelihood.of, response)), visited=visited
        )
        in_atom |= bool(self.ties.any and weight() > _ATOM * self._model.count)
        if self.cautions:
            robust = sandwich(found, self.ties, pinned)
            self.cautions.add(found, robust.residual, pinned, in_atom)
            robust = beside_the_minimiser(found, self._rows.designs, robust)
        doubt = None if surrogate.converged else _ASTRAY
        if self._group_size() * min(tau, 1 - tau) < _FEWEST_BEYOND:
            doubt = "a typical group or coefficient has hardly a row beyond the quantile"
        rows = found.level.map(_with_sites, surrogate, sites.rows)
        level = _level_of(found, surrogate, robust, rows)
        bar.update()
        return _Found(
            level,
            sites.given,
            _IN_ATOM if in_atom else doubt,
            rows,
            robust.scores if robust else None,
        )

    def _first_start(self) -> LeastSquares:
        """Fit by least squares, after a pilot at the median if some term needs a stand-in."""
        model, response = self._model, self._model.response
        if not self.piloted:
            return LeastSquares.of(self._system, {})
        if model.outline:
            first = LeastSquares.of(self._system, {})
            pilot = run_on_sites(
                first.sums, first.prior, self.piloted, response.unit, self._schedule.seed
            )
            return LeastSquares.of(self._system, pilot[0])
        tamed = model.with_response(replace(response, values=response.tamed()))
        median = Level(0.5, np.ones(model.rows), None, response.vague_scale_prior)
        with collecting():  # whatever the pilot has to say, the main run says again
            pilot = run_pilot(tamed, median, self.piloted, self._schedule)
        return LeastSquares.of(self._system, pilot[0])

    def _after_pilot(self, found: Calibrated) -> tuple[LeastSquares, Visited]:
        """Fit by least squares again, with the stand-ins of a pilot at a level."""
        given, seed = found.sites.given, self._schedule.seed
        with collecting():
            if self._model.outline:
                prior = Prior(self._system, given.prior.states(given.point))
                pilot = run_on_sites(given.sites, prior, self.piloted, found.scale, seed)
            else:
                pilot = run_pilot(self._model, found.level.whole, self.piloted, self._schedule)
        return LeastSquares.of(self._system, pilot[0]), pilot[1]

    def _propagate(self, start: LeastSquares, tau: float) -> Calibrated:
        if self._model.scale == "calibrated":
            return calibrate(start, self.ties, tau)
        return at_scale(start, tau, float(self._model.scale))


def _with_sites(level: Level, surrogate: Surrogate, rows: Cavities) -> Level:
    own = replace(
        surrogate,
        weights=rows.weights,
        slopes=rows.slopes,
        left_out=rows.left_out,
        variance=rows.cavity,
    )
    return replace(level, surrogate=own)


def _level_of(
    found: Calibrated, surrogate: Surrogate, robust: Robust | None, rows: Parts[Level]
) -> Level:
    """Return what a fit keeps: the rows' weights if they are at hand, and else their sums."""
    system, sites, none = found.system, found.sites.given.sites, np.empty(0)
    if rows.in_memory:
        own = (
            Sandwich(robust.bread.whole, robust.meat.whole, none, shift=robust.shift)
            if robust
            else None
        )
        return replace(rows.whole, sandwich=own)
    grams = [sites.gram, *([robust.bread_gram, robust.meat_gram] if robust else [])]
    sums = Sums(
        *map(system.in_model_order, (sites.centre, sites.score)), *map(system.as_matrix, grams)
    )
    own = Sandwich(none, none, none, shift=robust.shift) if robust else None
    return Level(found.tau, none, found.scale, surrogate=surrogate, sandwich=own, sums=sums)
