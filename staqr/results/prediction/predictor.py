"""The predictor's posterior at some rows. Its draws exist for a chunk of rows at a time."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from staqr.errors import collecting, require_positive, warn
from staqr.model.model import Model, checked
from staqr.numerics.design import Design
from staqr.numerics.jit import Array
from staqr.posterior.run import Run, Support
from staqr.results.prediction import constants
from staqr.results.prediction.support import has_edge, holding_steps, within


def tails(probability: float) -> list[float]:
    """Return the probabilities at the ends of a central interval."""
    probability = require_positive("level", probability, below=1)
    return [(1 - probability) / 2, (1 + probability) / 2]


@dataclass(frozen=True, eq=False)
class Predictor:
    """Designs for some rows, each with its term's draws as (chain, draw, tau, coefficient).

    Each draw of their sum is kept within the ``support``, and then gets the ``transform``. The mean
    leaves out the designs at the positions ``unseen``, which are new individuals' effects: it is
    that of a typical one.
    """

    designs: Sequence[Design]
    draws: Sequence[Array]
    transform: Callable[[Array], Array] | None = None
    unseen: Sequence[int] = ()
    support: Support = field(default_factory=Support)

    @classmethod
    def of(cls, model: Model, run: Run, frame: pd.DataFrame, groups: str = "fitted") -> "Predictor":
        """Sum all terms over the rows of a model frame.

        Groups are the ``"fitted"`` ones where known, the ``"population"``, or ``"new"`` ones.
        """
        with collecting() as raised:
            designs = {t.name: checked(t, t.design(frame), len(frame)) for t in model.terms}
        # A curve and its interactions say the same of their column, each after its own name.
        facts = [str(warning).rpartition("): ")[2] for warning in raised]
        for k, warning in enumerate(raised):
            if facts[k] not in facts[:k]:
                warn(str(warning), type(warning))
        draws = {name: run.draws[name] for name in designs}
        for term in model.groups:
            effects, known = term.effect_matrix(frame), term.is_known(frame) & (groups == "fitted")
            if groups != "population" and not known.all():
                new = run.draws[name := f"{term.name}.new"]
                designs[name] = Design.of(effects * ~known[:, None])
                draws[name] = new - new.mean(axis=(0, 1))  # its mean is zero, less sampling error
            if groups != "fitted":
                del designs[term.name], draws[term.name]
        if (offset := model.response.offset_of(frame)) is not None:
            designs[""] = Design.of(offset[:, None])
            draws[""] = np.ones((*run.draws["scale"].shape, 1))
        new_ones = {f"{term.name}.new" for term in model.groups}
        unseen = [k for k, name in enumerate(designs) if name in new_ones]
        return cls(list(designs.values()), list(draws.values()), None, unseen)

    @property
    def linear(self) -> bool:
        """Whether the draws are just the sum of the terms."""
        return self.transform is None and not has_edge(self.support)

    def mean(self) -> Array:
        """Return the posterior mean as (row, tau).

        Without a transform it is the mean that is kept within the support. That needs no draws, and
        it can lie on an edge, which the mean of draws that were raised to it never would.
        """
        if self.transform is None:
            return within(self.support, self.linear_mean())
        without_unseen = [draws * (k not in self.unseen) for k, draws in enumerate(self.draws)]
        typical = replace(self, draws=without_unseen)
        return np.concatenate([draws.mean(axis=2) for _, draws in typical.chunks()])

    def linear_mean(self) -> Array:
        """Return it before any edge or transform, which needs only the mean coefficients."""
        pairs = zip(self.designs, self.draws, strict=True)
        return np.asarray(sum(design.dot(draws.mean(axis=(0, 1)).T) for design, draws in pairs))

    def outer_errors(self) -> Array:
        """Return the standard deviations of the first and the last quantile, from a few draws."""
        step = max(self.draws[0][:, :, 0, 0].size // constants.ERROR_DRAWS, 1)
        few = Predictor(self.designs, [draws[:, ::step][:, :, [0, -1]] for draws in self.draws])
        return np.concatenate([draws.std(axis=2) for _, draws in few.chunks()])

    def summed(self, amounts: Array) -> Array:
        """Return the rows' sum, each times its amount, if it is ``linear``, as (tau, draw)."""
        pairs = zip(self.designs, self.draws, strict=True)
        total = np.asarray(sum(draws @ design.totals(amounts) for design, draws in pairs))
        return total.reshape(-1, total.shape[2]).T

    def chunks(self) -> Iterator[tuple[slice, Array]]:
        """Yield rows and their draws as (row, tau, draw), chain after chain."""
        chains, length, n_taus = self.draws[0].shape[:3]
        matrices = [design.distinct() for design in self.designs]
        step = max(constants.CHUNK_VALUES // (chains * length * n_taus), 1)
        for start in range(0, len(self.designs[0].index), step):
            rows, total = slice(start, start + step), np.zeros(())
            for design, matrix, draws in zip(self.designs, matrices, self.draws, strict=True):
                part, flat = matrix[design.index[rows]], draws.reshape(-1, design.size)
                if not design.is_dense:  # touch only the coefficients of these rows
                    used = np.unique(part.indices)
                    part, flat = part[:, used], flat[:, used]
                total = total + part @ flat.T
            total = self._transformed(within(self.support, total))
            yield rows, total.reshape(len(total), -1, n_taus).transpose(0, 2, 1)

    def bounds(self, probability: float) -> Array:
        """Return the ends of central intervals as (2, row, tau)."""
        if self.support.whole:
            smooth = replace(self, transform=None, support=replace(self.support, whole=False))
            return self._transformed(holding_steps(smooth.bounds(probability)))
        ends = tails(probability)
        parts = [np.quantile(draws, ends, axis=2) for _, draws in self.chunks()]
        return np.concatenate(parts, axis=1)

    def simultaneous_bounds(self, probability: float) -> Array:
        """Return a band that holds whole draws with this probability, as (2, row, tau).

        It is the mean plus and minus one multiple of each row's standard deviation.
        """
        spreads, largest, mean = [], np.zeros(()), self.mean()
        for rows, draws in self.chunks():
            spreads.append(spread := draws.std(axis=2))
            distances = np.abs(draws - mean[rows, :, None])[spread.all(axis=1)]
            standard = distances / spread[spread.all(axis=1), :, None]
            largest = np.maximum(largest, standard.max(axis=0, initial=0))
        multiple = np.quantile(largest, np.diff(tails(probability))[0], axis=1)
        reach = np.concatenate(spreads) * multiple
        return np.stack([mean - reach, mean + reach])

    def _transformed(self, values: Array) -> Array:
        return values if self.transform is None else self.transform(values)
