"""Which parameters are watched, and how long to go on."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from staqr.numerics.diagnostics import ess_and_rhat
from staqr.numerics.jit import Array
from staqr.posterior.draws import RAW, Draws
from staqr.terms.contract import Term

LEAST_ESS = 400
MOST_RHAT = 1.02
_MOST_WATCHED = 500  # of a term whose coefficients are not tabulated
_TORN = 0.05  # share of a mixture's effects that is not awaited: groups torn between clusters
_COST_OF_KEEPING = 0.5  # a draw, in sweeps: it is stored, diagnosed and later summarised


@dataclass(frozen=True, eq=False)
class Diagnosis:
    """ESS and R-hat, of shape (tau, position), at some flat positions of one variable.

    What is not ``awaited`` is reported, but holds up no run.
    """

    positions: Array
    ess: Array
    rhat: Array
    awaited: Array | bool = True

    @property
    def failed(self) -> Array:
        """Mark what has not converged, or has too few draws to tell."""
        return np.asarray(~((self.ess >= LEAST_ESS) & (self.rhat <= MOST_RHAT)))


def worst(diagnoses: dict[str, Diagnosis]) -> tuple[Array, Array]:
    """Return each level's smallest ESS and largest R-hat among what is awaited."""
    ess = [np.where(own.awaited, own.ess, np.inf).min(axis=1) for own in diagnoses.values()]
    rhat = [np.where(own.awaited, own.rhat, 1).max(axis=1) for own in diagnoses.values()]
    return np.min(ess, axis=0), np.max(rhat, axis=0)


def diagnose(
    terms: Sequence[Term], draws: Draws, *, scale: bool, threads: int = 1, chained: Any = None
) -> dict[str, Diagnosis]:
    """Diagnose all hyperparameters and coefficients; of a very large term, an even sample.

    If only some levels are ``chained``, the draws of the others are independent.
    """
    skipped = {RAW, *(f"{term.name}.{name}" for term in terms for name in term.unmonitored)}
    slow = {f"{term.name}.{name}" for term in terms for name in term.unawaited}
    sampled = {term.name for term in terms if not term.tabulated}
    diagnoses = {}
    with ThreadPoolExecutor(threads) as pool:
        for name, values in draws.items():
            if name in skipped or (name == "scale" and not scale):
                continue
            flat = values.reshape(*values.shape[:3], -1)
            positions = np.arange(flat.shape[3])
            if name in sampled and len(positions) > _MOST_WATCHED:
                positions = np.linspace(0, len(positions) - 1, _MOST_WATCHED).astype(np.int64)
                flat = flat[..., positions]
            ess, rhat = np.ones((2, *flat.shape[2:]))
            ess *= flat.shape[0] * flat.shape[1]
            levels = np.arange(flat.shape[2]) if chained is None else chained
            parts = (flat[:, :, k] for k in levels)
            for k, result in zip(levels, pool.map(ess_and_rhat, parts), strict=True):
                ess[k], rhat[k] = result
            diagnoses[name] = Diagnosis(positions, ess, rhat, name not in slow)
    for term in terms:
        if labels := term.offers().clusters:
            own = diagnoses[term.name]
            slowest = np.quantile(own.ess, _TORN, axis=1, keepdims=True)
            diagnoses[term.name] = replace(own, awaited=~(own.ess < slowest))
            name = f"the clustering of {term.name}"
            diagnoses[name] = _clustering(draws[f"{term.name}.{labels}"])
    return diagnoses


def _clustering(labels: Array) -> Diagnosis:
    """Diagnose the chances that two groups share a cluster, from which a clustering follows.

    The ESS is that of an even chance with the same mean squared error, which comes from how the
    quarters of the chains differ over a sample of pairs.
    """
    chains, length, levels, groups = labels.shape
    order = np.random.default_rng(0).permutation(groups)[:_MOST_WATCHED]
    together = labels[..., order] == labels[..., np.roll(order, 1)]
    parts = np.array_split(together, min(4, length), axis=1)
    chances = np.concatenate([part.mean(axis=1) for part in parts])
    errors = chances.var(axis=0, ddof=int(len(chances) > 1)).mean(axis=1) / len(chances)
    ess = 0.25 / np.maximum(errors, 0.25 / (chains * length))
    return Diagnosis(np.zeros(1, dtype=np.int64), ess[:, None], np.ones((levels, 1)))


def growth_needed(diagnoses: dict[str, Diagnosis], sweeps: Array, most: int) -> Array:
    """Say by what factor each level's chains should grow: 1 if they have converged or cannot."""
    ess, rhat = worst(diagnoses)
    # Both 1 / ESS and R-hat - 1 fall like 1 / draws. A short run exaggerates them.
    factors = np.maximum(LEAST_ESS / ess, (rhat - 1) / (MOST_RHAT - 1))
    hopeless = (sweeps >= most / 10) & (sweeps * factors > 3 * most)
    limited = np.minimum(np.clip(factors, 1.25, 3.0), np.maximum(most / sweeps, 1.0))
    return np.asarray(np.where((factors <= 1) | hopeless, 1.0, limited))


def cheapest_growth(needed: Array, thins: Array, room: float) -> tuple[float, Array]:
    """Split each level's growth into more draws, the same for all, and more thinning of its own.

    Levels keep equally many draws, but the median should not run as long as the hardest tail.
    ``room`` limits the factor on the draws. Thinning is odd: overrelaxed draws alternate about the
    mean, so every second one would be much like the last.
    """
    options = {min(factor / parts, room) for factor in [1.0, *needed] for parts in (1, 3)}

    def thinning(growth: float) -> Array:
        return np.asarray(np.ceil(needed / growth - 1e-9).astype(np.int64) | 1)

    def cost(growth: float) -> float:
        return round(float(growth * (thins @ thinning(growth) + _COST_OF_KEEPING * len(thins))), 6)

    best = min(sorted({max(option, 1.0) for option in options}, reverse=True), key=cost)
    return best, thinning(best)
