"""How much detail each curve needs, found by least squares before any quantile is fitted."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri

from staqr.calibration.design_effect import DesignEffect
from staqr.checks.runs import Runs, RunsTest, common_first
from staqr.errors import collecting
from staqr.inference import pilot
from staqr.inference.constants import Constants
from staqr.inference.cost import Pace
from staqr.inference.dependence import signal_or_noise
from staqr.inference.method import piloted_terms
from staqr.inference.options import Options
from staqr.model.model import Model
from staqr.model.responses.observations import Observations
from staqr.numerics.design import Design
from staqr.numerics.jit import Array
from staqr.partitions.sharded import later, rowwise, summed
from staqr.posterior.quantile import Cause, Finding, StandIns
from staqr.posterior.system import System
from staqr.propagation.joint import JointModel
from staqr.propagation.start import LeastSquares


@dataclass(frozen=True, eq=False)
class Detail:
    """A ``start`` whose model has the knots that it needs, and any ``findings`` on the way.

    ``of_spread`` has the log variances of the terms that are rough in a fit of the residuals' size,
    by the term's position. Dependent rows have a ``design_effect``, and where that matters, their
    runs say nothing of the knots: the ``runs_test`` leaves such terms out.
    """

    start: LeastSquares
    of_spread: dict[int, Array]
    findings: tuple[Finding, ...]
    runs_test: RunsTest
    design_effect: DesignEffect | None

    def start_at(self, tau: float) -> LeastSquares:
        """Let a quantile begin as rough as the spread makes it, if that is rougher than the mean.

        A normal quantile lies ``z sqrt(pi / 2)`` mean absolute residuals from the mean.
        """
        prior, squared = self.start.prior, ndtri(tau) ** 2 * np.pi / 2
        log_variances = prior.start.copy()
        for k, logs in self.of_spread.items() if squared else ():
            sizes, place = prior.sizing(k), prior.of_term[k]
            if (logs := logs + np.log(squared) * sizes) @ sizes > log_variances[place] @ sizes:
                log_variances[place] = logs
        return replace(self.start, prior=prior.at(log_variances)) if self.of_spread else self.start


@dataclass(frozen=True, eq=False)
class _Attempt:
    """A ``fit`` with these ``knots``, the ``runs`` that it leaves, and the terms that had some.

    Those that are ``rough`` got to their variances from above.
    """

    knots: dict[str, int]
    fit: LeastSquares
    runs: dict[int, Runs]
    had_runs: set[int]
    rough: set[int]

    @property
    def model(self) -> Model:
        """The model with these knots."""
        return self.fit.joint.model


Rebuild = Callable[[dict[str, int]], Model]
"""Makes the model anew, with these knots for its curves."""


def find_detail(
    rebuild: Rebuild, model: Model, test: RunsTest, options: Options, pace: Pace
) -> Detail:
    """Find the knots and the variances that the mean needs, and then those that the spread does."""
    search, constants = _Search(rebuild, test, options, pace), options.constants
    first = search.attempt({}, search.prepared(model), None, set())
    mean, of_spread, design_effect = search.grown(first), {}, None
    of_noise = list[Finding]()
    if model.dependence.columns:
        tempered, of_noise = signal_or_noise(first.fit, mean.fit, constants)
        design_effect, fit = tempered.design_effect, tempered.fit
        chosen = mean if fit.joint is mean.fit.joint else first
        mean = replace(chosen, had_runs=set())
        if tempered.noisy:
            test = test.without(tempered.noisy)
            search = replace(search, test=test, effect=fit.design_effect)
            mean = search.grown(_Attempt(chosen.knots, fit, search.runs(fit), set(), set()))
    sizes = _sizes(mean.fit.loo_residual, *mean.fit.tally.quantiles([0.01, 0.99]))
    if test.any and not model.response.latent and _runs(sizes, mean.fit.joint, test):
        same = mean.fit.joint, mean.fit.prior.stand_ins
        spread = search.grown(search.attempt(mean.knots, same, sizes, set()))
        prior = spread.fit.prior
        of_spread = {k: prior.start[prior.of_term[k]] for k in _rough(spread, constants)}
        if spread.knots != mean.knots:
            same = spread.fit.joint, prior.stand_ins
            mean = search.attempt(spread.knots, same, mean.fit.target, mean.had_runs)

    freedom = {k: float(mean.fit.freedom(k).sum()) for k in sorted(mean.had_runs)}
    findings = tuple(
        Finding(Cause.FOLLOWS_ROWS, model.terms[k].name, value=count)
        for k, count in freedom.items()
        if model.terms[k].offers().most_knots and count > _most_freedom(model, k, constants)
    )
    # A tail has too few rows to hold a curve at the mode that least squares has found.
    rough = _rough(mean, constants)
    start = mean.fit.kept_rough(rough) if rough else mean.fit
    return Detail(start, of_spread, (*findings, *of_noise), test, design_effect)


@dataclass(frozen=True, eq=False)
class _Search:
    """Fits the models with more and more knots, under a design ``effect``."""

    rebuild: Rebuild
    test: RunsTest
    options: Options
    pace: Pace
    effect: float = 1.0

    def grown(self, first: _Attempt) -> _Attempt:
        """Give the curves more knots for as long as they show that they lack some.

        A curve shows that in two ways. It is *saturated*: somewhere the data, and not the prior,
        decide nearly all its coefficients. Or its residuals come in runs that are shorter than its
        knots can follow. More knots stay only if they lower the leave-one-out loss. If they do not,
        the search goes on only for runs that are still too short for them.
        """
        best, last, constants = first, first, self.options.constants
        while True:
            saturated = _saturated(last.fit, constants) if last is best else set()
            beyond = {k: r for k, r in last.runs.items() if r.cells > last.model.sizes[k] / 2}
            if not (more := _more_knots(last.model, saturated, beyond, constants)):
                return best
            knots = last.knots | {last.model.terms[k].name: count for k, count in more.items()}
            with collecting():  # the first model has given the same warnings
                prepared = self.prepared(self.rebuild(knots))
            suspects = last.had_runs | (more.keys() & beyond.keys())
            last = self.attempt(knots, prepared, first.fit.target, suspects)
            best = min(best, last, key=lambda attempt: attempt.fit.loss)

    def prepared(self, model: Model) -> tuple[JointModel, StandIns]:
        """Join a model's terms, and find any stand-ins."""
        system, options = System.of(model, self.options.schedule.cholesky), self.options
        joint = JointModel.of(
            model, self.pace.watched(system, model), options.constants.propagation
        )
        chosen = piloted_terms(model)
        return joint, pilot.at_mean(joint, chosen, options) if chosen else {}

    def attempt(
        self,
        knots: dict[str, int],
        prepared: tuple[JointModel, StandIns],
        target: Array | None,
        suspects: set[int],
    ) -> _Attempt:
        """Fit by least squares, and test the residuals.

        The evidence of a variance can have a second mode at which all is noise. So ``suspects``,
        and terms with runs that their knots could follow, are fitted again from a rough start.
        """
        runs = self.runs(fit := LeastSquares.of(*prepared, target, self.effect))
        sizes = fit.joint.model.sizes
        suspects = suspects | {k for k in runs if runs[k].cells <= 2 * sizes[k]}
        best, tuned = _Attempt(knots, fit, runs, suspects, set()), fit.joint.constants
        for factor in (tuned.rough_start, tuned.rougher_start) if suspects else ():
            if (rough := fit.from_rough(suspects, factor)).loss < best.fit.loss:
                best = _Attempt(knots, rough, self.runs(rough), suspects, suspects)
            if not any(k in best.runs and best.runs[k].cells <= 2 * sizes[k] for k in suspects):
                break
        return best

    def runs(self, fit: LeastSquares) -> dict[int, Runs]:
        """Test the residuals, clipped against outliers."""
        scores = _clipped(fit.loo_residual, *fit.tally.quantiles([0.05, 0.95]))
        return _runs(scores, fit.joint, self.test) if self.test.any else {}


def _most_freedom(model: Model, term: int, constants: Constants) -> float:
    """Return the degrees of freedom from which a curve may be following dependent noise.

    That is one for every few rows. Rows that share a value may be a cluster, so it is also one for
    every second value.
    """
    offers = model.terms[term].offers()
    n_values = model.frame_outline[offers.effect_over[0]].nunique()
    by_values = max(n_values / 2, constants.rough_freedom) * max(len(offers.facets), 1)
    return float(min(model.n_rows / constants.rows_per_freedom, by_values))


def _rough(attempt: _Attempt, constants: Constants) -> set[int]:
    """Find the splines that a climb from the usual start might take for noise."""
    return attempt.rough | {
        k
        for k, term in enumerate(attempt.model.terms)
        if (offers := term.offers()).knots
        and attempt.fit.freedom(k).sum() > constants.rough_freedom * max(len(offers.facets), 1)
    }


def _runs(scores: Array, joint: JointModel, test: RunsTest) -> dict[int, Runs]:
    return test.ask(scores, _weights(joint.observed))()


def _saturated(fit: LeastSquares, constants: Constants) -> set[int]:
    """Find the curves in which the data decide three coefficients in a row, each with many rows."""
    model, candidates = fit.joint.model, dict[int, tuple[Array, Callable[[], Array]]]()
    for k, term in enumerate(model.terms):
        if term.offers().most_knots:
            free = _by_threes(fit.freedom(k), term.offers().facets) > constants.saturated
            if free.any():
                candidates[k] = free, later(_rows_by_coefficient, model.rows.designs, k)
    fewest = 2 * constants.rows_per_knot
    return common_first(
        model.terms,
        [
            k
            for k, (free, rows) in candidates.items()
            if (_by_threes(rows(), model.terms[k].offers().facets)[free] > fewest).any()
        ],
    )


def _by_threes(values: Array, facets: Sequence[object]) -> Array:
    """Average each three neighbours in each curve, without the ends, which are always free."""
    inner = values.reshape(max(len(facets), 1), -1)[:, 1:-1]
    return np.asarray((inner[:, :-2] + inner[:, 1:-1] + inner[:, 2:]) / 3)


def _more_knots(
    model: Model, saturated: Collection[int], runs: dict[int, Runs], constants: Constants
) -> dict[int, int]:
    """Double the knots, or for short runs quadruple them, as far as the rows allow."""
    more: dict[int, int] = {}
    for k, term in enumerate(model.terms):
        if (offers := term.offers()).most_knots:
            wanted = (knots := offers.knots[0]) * (2 if k in saturated else 1)
            if k in runs:
                wanted = max(2 * knots, min(runs[k].cells, 4 * knots))
            rows = model.n_rows // max(len(offers.facets), 1)
            wanted = min(wanted, offers.most_knots, rows // constants.rows_per_knot)
            more |= {k: wanted} if wanted > 1.25 * knots else {}
    return more


@summed
def _rows_by_coefficient(designs: Sequence[Design], term: int) -> Array:
    """Share each row out among the coefficients that it has."""
    entries, design = designs[term].entries(), designs[term]
    columns = entries.repeated(entries.every_column())
    return np.bincount(columns.ravel(), minlength=design.size) / design.width


@rowwise
def _clipped(residual: Array, low: float, high: float) -> Array:
    return np.clip(residual, low, high)


@rowwise
def _sizes(residual: Array, low: float, high: float) -> Array:
    return np.asarray(np.abs(np.clip(residual, low, high)))


@rowwise
def _weights(observed: Observations) -> Array:
    return observed.weighted(np.ones(len(observed.values)))
