"""One clustering for a whole run, from how often groups share a cluster.

The matrix of those shares has an entry for every pair of groups, so it is never formed. All that
is needed of it follows from cross-tabulating a clustering against each draw.
"""

import numpy as np
import pandas as pd

from staqr.errors import StaqrError, listing
from staqr.model.model import Model
from staqr.numerics.jit import Array
from staqr.sampler.run import Run
from staqr.terms.contract import GroupTerm

_MOST_DRAWS = 400
_CANDIDATES = 25


def mixture_term(model: Model, run: Run, name: str | None) -> GroupTerm:
    """Find the term that clusters its groups; by name if there are several."""
    terms = [t for t in model.terms if isinstance(t, GroupTerm) and f"{t.name}.labels" in run.draws]
    if not terms:
        raise StaqrError("Clusters need a dpm() term.")
    chosen = terms if name is None else [term for term in terms if term is model.term(name)]
    if len(chosen) != 1:
        raise StaqrError(f"Set term= to one of {listing(term.name for term in terms)}.")
    return chosen[0]


def clusters(term: GroupTerm, run: Run, position: int) -> pd.Series:
    """Return each group's cluster, numbered from 1 by falling size."""
    labels = run.draws[f"{term.name}.labels"][:, :, position]
    best = consensus(_evenly(labels.reshape(-1, labels.shape[-1]), _MOST_DRAWS))
    ranks = np.argsort(np.argsort(-np.bincount(best), kind="stable"))
    groups = pd.Index(term.axes()[term.group], name=term.group)
    return pd.Series(ranks[best] + 1, index=groups, name="cluster")


def cluster_counts(term: GroupTerm, run: Run) -> pd.DataFrame:
    """Return the posterior of the number of occupied clusters at each level."""
    draws = run.draws[f"{term.name}.clusters"].reshape(-1, len(run.levels))
    counts = pd.RangeIndex(draws.min(), draws.max() + 1, name="clusters")
    shares = (draws == counts.to_numpy()[:, None, None]).mean(axis=1)
    return pd.DataFrame(shares, counts, run.taus)


def consensus(draws: Array) -> Array:
    """Minimise Binder's loss: take the best of some draws, then move groups while it helps."""
    draws = np.array([np.unique(draw, return_inverse=True)[1] for draw in draws])
    best = max(_evenly(draws, _CANDIDATES), key=lambda labels: _agreement(labels, draws))
    while True:
        # How many more of a cluster's other members a group is usually with than apart from.
        own = best[:, None] == np.arange(best.max() + 1)
        together = sum(_crosstab(draw, best)[draw] for draw in draws) / len(draws) - own
        moved = np.argmax(together - (own.sum(axis=0) - own) / 2, axis=1)
        if _agreement(moved, draws) <= _agreement(best, draws):
            return np.asarray(best)
        best = moved


def _agreement(labels: Array, draws: Array) -> float:
    """Sum, over the pairs that ``labels`` joins, their posterior share together less one half."""
    joined = np.mean([np.sum(_crosstab(draw, labels) ** 2) for draw in draws])
    return float(joined - np.sum(np.bincount(labels) ** 2) / 2)


def _crosstab(rows: Array, columns: Array) -> Array:
    height, width = rows.max() + 1, columns.max() + 1
    return np.bincount(rows * width + columns, minlength=height * width).reshape(height, width)


def _evenly(draws: Array, most: int) -> Array:
    return draws[:: -(-len(draws) // most)]
