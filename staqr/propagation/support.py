"""What expectation propagation can fit, and where it has been found to differ from MCMC."""

from collections.abc import Sequence

import numpy as np

from staqr.numerics.design import Design
from staqr.numerics.jit import Array
from staqr.numerics.variates import Random
from staqr.terms.contract import State, Term, overrides


def needs_chain(term: Term, design: Design) -> bool:
    """Tell whether a term's prior depends on anything but the ``variances`` in its precision."""
    if not term.gaussian or term.scaled or overrides(term, "redraw"):
        return True
    rng = Random.seeded(0)
    first = term.start(rng)
    updated = term.update(dict(first), rng.standard_normal(design.size), 1.0, rng)
    doubled = first | {name: 2 * first[name] for name in term.variances}
    return not (
        np.array_equal(term.precision(first), term.precision(updated))
        and all(_same_mean(term, first, other) for other in (updated, doubled))
    )


def beyond_reach(terms: Sequence[Term], designs: Sequence[Design]) -> list[str]:
    """Name the terms that are not normal given a few numbers, so that no surrogate can do.

    A short chain can map out a few numbers, but not a variance or a label for each coefficient.
    """

    def few_numbers(term: Term) -> bool:
        plain = term.gaussian and not (term.scaled or overrides(term, "redraw"))
        return plain and not any(map(np.ndim, term.start(Random.seeded(0)).values()))

    pairs = zip(terms, designs, strict=True)
    return [
        term.name for term, design in pairs if needs_chain(term, design) and not few_numbers(term)
    ]


def group_size(terms: Sequence[Term], designs: Sequence[Design], weights: Array | None) -> float:
    """Count the rows that share a typical row's own coefficients, in the term that has fewest.

    A group or a region has such coefficients. So, in effect, has each direction under a flat prior.
    """
    total = len(designs[0].index) if weights is None else float(weights.sum())
    sizes = [total / max(sum(len(term.flat_directions()) for term in terms), 1)]
    for design in designs:
        if len(design.columns) > 1 and len(np.unique(design.columns)) == design.columns.size:
            counts = np.bincount(design.runs()[design.index], weights)
            sizes.append(float(counts @ counts) / total)
    return float(min(sizes))


def _same_mean(term: Term, first: State, second: State) -> bool:
    return bool(np.all(term.mean(first) == term.mean(second)))
