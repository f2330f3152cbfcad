"""Which parameters are watched, and whether their chains have converged."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from staqr.numerics.diagnostics import ess_and_rhat
from staqr.numerics.jit import Array
from staqr.posterior import constants
from staqr.posterior.draws import RAW, Draws
from staqr.terms.contract import Term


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
        converged = (self.ess >= constants.LEAST_ESS) & (self.rhat <= constants.MOST_RHAT)
        return np.asarray(~converged)


def worst(diagnoses: dict[str, Diagnosis]) -> tuple[Array, Array]:
    """Return each quantile's smallest ESS and largest R-hat among what is awaited."""
    ess = [np.where(d.awaited, d.ess, np.inf).min(axis=1) for d in diagnoses.values()]
    rhat = [np.where(d.awaited, d.rhat, 1).max(axis=1) for d in diagnoses.values()]
    return np.min(ess, axis=0), np.max(rhat, axis=0)


def diagnose(
    terms: Sequence[Term], draws: Draws, *, scale: bool, threads: int = 1, chained: Any = None
) -> dict[str, Diagnosis]:
    """Diagnose all hyperparameters and coefficients; of a very large term, an even sample.

    If only some quantiles are ``chained``, the draws of the others are independent.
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
            if name in sampled and len(positions) > constants.MOST_WATCHED:
                positions = np.linspace(0, len(positions) - 1, constants.MOST_WATCHED).astype(
                    np.int64
                )
                flat = flat[..., positions]
            ess, rhat = np.ones((2, *flat.shape[2:]))
            ess *= flat.shape[0] * flat.shape[1]
            quantiles = np.arange(flat.shape[2]) if chained is None else chained
            parts = (flat[:, :, k] for k in quantiles)
            for k, result in zip(quantiles, pool.map(ess_and_rhat, parts), strict=True):
                ess[k], rhat[k] = result
            diagnoses[name] = Diagnosis(positions, ess, rhat, name not in slow)
    for term in terms:
        if labels := term.offers().clusters:
            effects = diagnoses[term.name]
            slowest = np.quantile(effects.ess, constants.TORN, axis=1, keepdims=True)
            diagnoses[term.name] = replace(effects, awaited=~(effects.ess < slowest))
            name = f"the clustering of {term.name}"
            diagnoses[name] = _clustering(draws[f"{term.name}.{labels}"])
    return diagnoses


def _clustering(labels: Array) -> Diagnosis:
    """Diagnose the chances that two groups share a cluster, from which a clustering follows.

    The ESS is that of an even chance with the same mean squared error, which comes from how the
    quarters of the chains differ over a sample of pairs.
    """
    chains, length, n_quantiles, groups = labels.shape
    order = np.random.default_rng(0).permutation(groups)[: constants.MOST_WATCHED]
    together = labels[..., order] == labels[..., np.roll(order, 1)]
    parts = np.array_split(together, min(4, length), axis=1)
    chances = np.concatenate([part.mean(axis=1) for part in parts])
    errors = chances.var(axis=0, ddof=int(len(chances) > 1)).mean(axis=1) / len(chances)
    ess = 0.25 / np.maximum(errors, 0.25 / (chains * length))
    return Diagnosis(np.zeros(1, dtype=np.int64), ess[:, None], np.ones((n_quantiles, 1)))
