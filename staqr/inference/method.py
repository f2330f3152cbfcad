"""What expectation propagation can fit, and where it differs from MCMC."""

from collections.abc import Callable, Collection, Sequence
from functools import cache

import numpy as np

from staqr.errors import StaqrError, warn
from staqr.inference.constants import Constants
from staqr.model.model import Model
from staqr.model.responses.observations import Observations
from staqr.numerics.design import Design
from staqr.numerics.jit import Array
from staqr.numerics.variates import Random
from staqr.partitions.sharded import later, rowwise, summed
from staqr.partitions.tally import Moments
from staqr.posterior.quantile import Approximation, Cause
from staqr.propagation.solution import Solution
from staqr.terms.contract import State, Term, overrides


def within_reach(model: Model, asked: str) -> str:
    """Return the method to use; refuse or warn if the one that was ``asked`` for does not suit."""
    if asked == "ep" and model.scale == "estimate":
        raise StaqrError("method='ep' cannot fit an estimated scale. Use method='mcmc' or 'auto'.")
    if not (model.response.latent and model.response.sampling_factor):
        return asked
    if asked != "mcmc" and model.scale != "estimate":
        return "ep"
    warn(
        "Chains cannot take the sampling weights of a binary response exactly, so this fit is "
        "biased. Use method='ep', or weights that count copies."
    )
    return asked


def doubt(
    solution: Solution, approximation: Approximation, group_size: float, constants: Constants
) -> Cause | None:
    """Return any reason to think that the posterior is far from its approximation."""
    tail, model = min(solution.tau, 1 - solution.tau), solution.propagation.joint.model
    terms, count = model.terms, model.training.count
    if model.response.latent:  # what is scarce then is the rarer outcome
        ones = float(
            Moments.of(_ones(observed := model.rows.observed), observed.case_weights).means
        )
        tail = min(ones, 1 - ones)
    if any(terms[k]._reads_rows for k in approximation.stand_ins):
        return Cause.UNTRIED_TERM
    for k in approximation.stand_ins:
        columns = len(approximation.stand_ins[k][1])
        if terms[k].offers().inclusion and count * tail < constants.rows_per_candidate * columns:
            return Cause.SELECTION_IN_TAIL
    if group_size * tail < constants.fewest_beyond:
        return Cause.SKEWED_GROUPS
    return None if approximation.converged else Cause.NOT_CONVERGED


def piloted_terms(model: Model) -> list[int]:
    """Return the positions of the terms that get a stand-in from a short chain."""
    return [k for k, term in enumerate(model.terms) if needs_chain(term, model.sizes[k])]


def needs_chain(term: Term, size: int) -> bool:
    """Tell whether a term's prior depends on anything but the ``variances`` in its precision."""
    if not term.gaussian or term.scaled or overrides(term, "redraw"):
        return True
    rng = Random.seeded(0)
    first = term.start(rng)
    updated = term.update(dict(first), rng.standard_normal(size), 1.0, rng)
    doubled = first | {name: 2 * first[name] for name in term.variances}
    return not (
        np.array_equal(term.precision(first), term.precision(updated))
        and all(_same_mean(term, first, other) for other in (updated, doubled))
    )


def group_size(model: Model, shared: Collection[int]) -> Callable[[], float]:
    """Ask how many rows share a typical row's own coefficients, in the term that has fewest.

    A group or a region has such coefficients. So, in effect, has each direction under a flat prior.
    The terms that are ``shared`` by all quantiles do not count.
    """
    counted = later(_by_place, model.rows.designs, model.rows.observed)

    def fewest() -> float:
        count = model.training.count
        unshared = [k for k in range(len(model.terms)) if k not in shared]
        sizes = [count / max(sum(len(model.terms[k].flat_directions()) for k in unshared), 1)]
        for first, *rest in (places.values() for k, places in counted().items() if k in unshared):
            if np.count_nonzero(first) > 1 and np.count_nonzero([first, *rest], axis=0).max() == 1:
                sizes.append(first @ (first / count))
        return float(min(sizes))

    return cache(fewest)


@rowwise
def _ones(observed: Observations) -> Array:
    return np.asarray(1.0 * (observed.sides > 0))


@summed
def _by_place(designs: Sequence[Design], observed: Observations) -> dict[int, dict[int, Array]]:
    """Count the rows that have each column at each place of their entries. A group's keep one."""
    counts = {}
    for k, design in enumerate(designs):
        values, columns, index = design.entries()
        if columns is not None and design.width <= design.size / 2:
            weights = observed.case_weights
            weights = weights if index is None else np.bincount(index, weights, len(values))
            counts[k] = dict(enumerate(np.bincount(at, weights, design.size) for at in columns.T))
    return counts


def _same_mean(term: Term, first: State, second: State) -> bool:
    return bool(np.all(term.mean(first) == term.mean(second)))
