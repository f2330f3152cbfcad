"""The working likelihood at each quantile, and the method that draws from it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from staqr.calibration.cautions import Cautions
from staqr.calibration.exact import beside_the_minimiser
from staqr.calibration.sandwich import sandwich
from staqr.calibration.scale import Calibrated, calibrate
from staqr.calibration.ties import Ties
from staqr.errors import StaqrError, collecting, listing
from staqr.model.model import Model
from staqr.propagation.evidence import Given
from staqr.propagation.iteration import Likelihood
from staqr.propagation.pilot import Visited, run_pilot
from staqr.propagation.start import LeastSquares
from staqr.propagation.support import beyond_reach, group_size, needs_chain
from staqr.propagation.system import System
from staqr.sampler.level import Level
from staqr.sampler.progress import Progress
from staqr.sampler.run import Schedule

_ATOM = 0.05  # share of the rows that an atom must pin for the posterior to be far from normal
# With fewer of a group's rows beyond the quantile, its posterior is so skewed that propagation
# makes it over 7% too narrow (benchmarks/agreement.py).
_FEWEST_BEYOND = 0.8
_IN_ATOM = "the quantile sits on a value that many responses share"
_ASTRAY = "expectation propagation did not converge"


@dataclass(frozen=True, eq=False)
class Plan:
    """The levels with their surrogates, factorised as ``givens``, and which are to get chains.

    Chains can be ``placed`` at the surrogate's draws unless a term has a stand-in in it.
    """

    levels: list[Level]
    givens: list[Given]
    chained: list[int]
    placed: bool
    notes: tuple[str, ...]
    cautions: tuple[str, ...]


def require_reach(model: Model) -> None:
    """Refuse a model that expectation propagation cannot fit."""
    reason = None
    if names := beyond_reach(model.terms, model.designs):
        reason = f"{listing(names)}, whose prior is not normal"
    elif model.response.binary:
        reason = "a binary response"
    elif model.scale == "estimate":
        reason = "an estimated scale"
    if reason:
        raise StaqrError(f"method='ep' cannot fit {reason}. Use method='mcmc' or 'auto'.")


def make_plan(
    model: Model, taus: Sequence[float], method: str, schedule: Schedule, progress: bool
) -> Plan:
    """Propagate at every quantile, and see where that will do for the draws."""
    levels, givens = [], []
    doubts: dict[str, list[float]] = {}
    with Progress("levels", len(taus), progress) as bar:
        planner = _Planner(model, schedule)
        for tau in taus:
            level, given, doubt = planner.at(tau)
            levels.append(level if method == "ep" else _for_chains(level, doubt))
            givens.append(given)
            if doubt:
                doubts.setdefault(doubt, []).append(tau)
            bar.update()
    texts = [f"At tau = {listing(own)} {doubt}" for doubt, own in doubts.items()]
    cautions, notes = planner.cautions.texts() if planner.cautions else [], []
    if method == "ep":
        chained = []
        rough = [text for text in texts if not text.endswith(_ASTRAY)]  # the fit says that itself
        cautions += [f"{text}, so the draws may be off. Use method='auto'." for text in rough]
    elif method == "mcmc" or planner.piloted:
        chained = list(range(len(taus)))
    else:
        chained = [k for k, tau in enumerate(taus) if any(tau in own for own in doubts.values())]
        notes = [f"{text}, so MCMC was used." for text in texts]
    return Plan(levels, givens, chained, not planner.piloted, tuple(notes), tuple(cautions))


def _for_chains(level: Level, doubt: str | None) -> Level:
    assert level.surrogate is not None
    converged = level.surrogate.converged and doubt != _IN_ATOM
    return replace(level, surrogate=replace(level.surrogate, visited=(), converged=converged))


class _Planner:
    """What all quantiles share."""

    def __init__(self, model: Model, schedule: Schedule) -> None:
        self._model, self._schedule, response = model, schedule, model.response
        self._system, self._ties = System.of(model, schedule.cholesky), Ties.of(response)
        pairs = enumerate(zip(model.terms, model.designs, strict=True))
        self.piloted = [k for k, pair in pairs if needs_chain(*pair)]
        tamed = model.with_response(replace(response, values=response.tamed()))
        median = Level(0.5, np.ones(len(model.data)), None, response.vague_scale_prior)
        self._start = self._least_squares(tamed, median)[0]
        self._group_size = group_size(model.terms, model.designs, response.weights)
        self.cautions = Cautions(model, self._ties) if model.scale == "calibrated" else None

    def at(self, tau: float) -> tuple[Level, Given, str | None]:
        """Return the level, its factorised surrogate, and any reason to doubt that."""
        visited: Visited = ()
        found = self._propagate(self._start, tau)
        if self.piloted:
            start, visited = self._least_squares(self._model, found.level)
            found = self._propagate(start, tau)
        sites = found.sites
        pinned = self._ties.pinned(sites.residual, sites.variance, found.sharpness)
        surrogate = sites.surrogate(Likelihood.of(found.level, self._model.response))
        level = replace(found.level, surrogate=replace(surrogate, visited=visited))
        in_atom = bool(np.average(pinned, weights=self._model.response.weights) > _ATOM)
        in_atom |= self._ties.along_a_heap(sites.residual, sites.variance)
        if self.cautions:
            robust, left_out = sandwich(found, self._model.response, self._ties, pinned)
            level = replace(level, sandwich=beside_the_minimiser(found, self._model, robust))
            self.cautions.add(found, left_out, pinned, in_atom)
        doubt = None if surrogate.converged else _ASTRAY
        if self._group_size * min(tau, 1 - tau) < _FEWEST_BEYOND:
            doubt = "a typical group or coefficient has hardly a row beyond the quantile"
        return level, sites.given, _IN_ATOM if in_atom else doubt

    def _least_squares(self, model: Model, level: Level) -> tuple[LeastSquares, Visited]:
        """Fit by least squares, after a pilot at this level if some term needs a stand-in."""
        with collecting():  # whatever the pilot has to say, the main run says again
            found = (
                run_pilot(model, level, self.piloted, self._schedule) if self.piloted else ({}, ())
            )
        return LeastSquares.of(self._system, self._model.response, found[0]), found[1]

    def _propagate(self, start: LeastSquares, tau: float) -> Calibrated:
        if self._model.scale == "calibrated":
            return calibrate(start, self._ties, tau)
        ones = np.ones(len(self._model.data))
        level = Level(tau, ones, float(self._model.scale))
        sites = start.begin(level)
        sites.settle(Likelihood.of(level, start.response))
        return Calibrated(level, sites, 0 * ones, 0 * ones, ones > 0)
