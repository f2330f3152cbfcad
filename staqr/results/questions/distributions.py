"""Each row's predictive distribution."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import log_ndtr, logsumexp, ndtr, ndtri, ndtri_exp

from staqr.distribution import constants, integrals
from staqr.distribution.family import Family, Members
from staqr.errors import StaqrError, collecting, counted, warn
from staqr.numerics.jit import Array
from staqr.results.criteria import families
from staqr.results.prediction.quantiles import Quantiles
from staqr.results.prediction.rows import Rows
from staqr.results.prediction.units import Unit


def for_responses(quantiles: Quantiles) -> Quantiles:
    """Give new individuals marginal quantiles, since their responses vary as everyone's do."""
    groups = "marginal" if quantiles.groups == "new" else quantiles.groups
    return replace(quantiles, groups=groups, marginal_if_unseen=groups == "fitted")


@dataclass(eq=False)
class Source:
    """Makes the distributions of any rows, on the scale of the formula's left side.

    Rows that get marginal ``quantiles`` get the family around those.
    """

    quantiles: Quantiles
    family: Family
    _marginal: Family | None = None

    @classmethod
    def of(cls, quantiles: Quantiles) -> "Source":
        """Check that the fit has distributions, and learn their family."""
        if quantiles.model.response.latent:
            raise StaqrError("A binary response has no such distribution. Use predict_proba.")
        if len(quantiles.taus) < families.FEWEST_LEVELS:
            raise StaqrError(
                f"A distribution needs {families.FEWEST_LEVELS} or more levels, and this fit has "
                f"{len(quantiles.taus)}. Fit, for example, tau=[0.02, 0.1, 0.5, 0.9, 0.98]."
            )
        if not families.available(quantiles.model, quantiles.run):
            raise StaqrError(
                "This fit of a Dask DataFrame was saved without what its distributions need. "
                "Fit it again."
            )
        return cls(for_responses(quantiles), families.within_groups(quantiles.model, quantiles.run))

    def warn_of_hidden_tails(self) -> None:
        """Warn if censoring leaves a tail to its prior."""
        shape, taus = self.family.shape, self.family.taus
        for tail, side, tau in (shape.lower, "under", taus[0]), (shape.upper, "over", taus[-1]):
            if tail.hidden:
                warn(
                    f"Most responses {side} the quantile at tau = {tau:g} are censored. That tail "
                    "is assumed more than learned, and so is the mean."
                )

    def parts(self, frame: pd.DataFrame) -> Iterator[tuple[Array, Members]]:
        """Yield the places of some rows of a model frame, and their distributions."""
        quantiles, terms = self.quantiles, self.quantiles.model.groups
        unseen = np.full(len(frame), bool(terms) and quantiles.groups == "marginal")
        for term in terms if quantiles.groups == "fitted" else ():
            unseen |= ~term.is_known(frame)
        if unseen.any() and self._marginal is None:
            self._marginal = families.over_groups(quantiles)
        means = quantiles.run.rearranged(quantiles.means(frame))
        pairs = (~unseen, self.family, quantiles.groups), (unseen, self._marginal, "marginal")
        for chosen, family, groups in pairs:
            if family and chosen.any():
                with collecting():  # these rows have raised their warnings already
                    errors = replace(quantiles, groups=groups).at(frame[chosen]).outer_errors()
                yield np.flatnonzero(chosen), family.at(means[chosen], errors)


@dataclass(frozen=True, eq=False)
class Evaluated:
    """The distributions of an ``index``'s rows, in a ``unit``. An argument has a value for each."""

    index: pd.Index
    parts: list[tuple[Array, Members]]
    unit: Unit

    @classmethod
    def of(cls, source: Source, rows: Rows, unit: Unit) -> "Evaluated":
        """Predict the quantiles. Rows with missing values are in no part."""
        places = np.flatnonzero(rows.complete)
        parts = source.parts(rows.frame) if len(places) else iter(())
        return cls(rows.index, [(places[chosen], members) for chosen, members in parts], unit)

    def repeated(self, index: pd.Index) -> "Evaluated":
        """Put a single row in every place of an index."""
        places, first = np.arange(len(index)), np.zeros(len(index), np.int64)
        parts = [(places, members.taken(first)) for _, members in self.parts]
        return Evaluated(index, parts, self.unit)

    def only(self, position: int) -> "Evaluated":
        """Return a single row's."""
        parts = [
            (np.zeros(1, int), m.taken(at == position)) for at, m in self.parts if position in at
        ]
        return Evaluated(self.index[[position]], parts, self.unit)

    def score(self, values: Array, *, strictly: bool = False) -> Array:
        """Return the normal scores of ``P(y <= value)``, or ``strictly`` of ``P(y < value)``."""

        def of_chunk(members: Members, chunk: Array) -> Array:
            inner = self.unit.applied(chunk)
            for atom in members.family.ruler.atoms if self.unit.steps else ():
                inner[np.isclose(inner, atom, 1e-12, 1e-12)] = atom  # which rounding would miss
            scores = members.score(
                np.where(np.isinf(inner), 0.0, inner)[:, None], strictly=strictly
            )
            return np.where(np.isinf(inner), inner, scores[:, 0])

        return self._by_chunks(of_chunk, values)

    def cdf(self, values: Array, *, strictly: bool = False) -> Array:
        """Return the chances themselves."""
        return np.asarray(ndtr(self.score(values, strictly=strictly)))

    def middle_score(self, values: Array) -> Array:
        """Return the normal scores halfway between ``P(y < value)`` and ``P(y <= value)``."""
        ends = np.array([self.score(values, strictly=side) for side in (True, False)])
        signs = np.where(ends[0] > 0, -1, 1)  # so as to work in the nearer tail
        return np.asarray(signs * ndtri_exp(logsumexp(log_ndtr(signs * ends), axis=0) - np.log(2)))

    def sf(self, values: Array) -> Array:
        """Return ``P(y > value)``."""
        return np.asarray(ndtr(-self.score(values)))

    def ppf(self, levels: Array) -> Array:
        """Return the quantiles. Further axes of the ``levels`` follow that of the rows."""

        def of_chunk(members: Members, chunk: Array) -> Array:
            return self._value(members, ndtri(chunk).reshape(len(chunk), -1)).reshape(chunk.shape)

        return self._by_chunks(of_chunk, levels)

    def tail_mean(self, levels: Array) -> Array:
        """Return the mean under each level below 0.5, or over each other one."""

        def of_chunk(members: Members, chunk: Array) -> Array:
            self._require_mean(members.family, chunk)
            chunk = chunk[:1] if np.ptp(chunk) == 0 else chunk  # the rows then share their nodes
            means, endless = integrals.tail_means(partial(self._value, members), chunk)
            if math.isinf(self.unit.power):  # the logarithm's tail may as well be exponential
                pareto = partial(self._value, members.with_upper_shape(0.0))
                endless = integrals.tail_means(pareto, chunk)[1]
            if endless.any():
                raise _no_mean(self.unit, "upper" if chunk.max() >= 0.5 else "lower")
            return means

        return self._by_chunks(of_chunk, levels)

    def mean(self, _: Array) -> Array:
        """Return the means."""
        halves = [np.full(len(self.index), level) for level in (np.nextafter(0.5, 0), 0.5)]
        return np.asarray(np.mean([self.tail_mean(levels) for levels in halves], axis=0))

    def crps(self, values: Array) -> Array:
        """Return the continuous ranked probability scores."""

        def of_chunk(members: Members, chunk: Array) -> Array:
            return integrals.ranked_probability_scores(partial(self._value, members), chunk)

        return self._by_chunks(of_chunk, values)

    def in_unit(self, values: Array) -> Array:
        """Take values back from the left side's scale. What a root has under zero is at zero."""
        with collecting():
            return self.unit(values)

    def _value(self, members: Members, scores: Array) -> Array:
        return self.in_unit(members.value(scores))

    def _require_mean(self, family: Family, levels: Array) -> None:
        """Refuse if a Pareto tail's shape may be 1 or more. Squaring a root doubles it."""
        ruler, shape = family.ruler, family.shape
        open_below, power = np.isinf(ruler.low) and self.unit.power == 1, self.unit.power
        if open_below and shape.lower.heaviest >= 1 and (levels < 0.5).any():
            raise _no_mean(self.unit, "lower")
        if (
            np.isinf(ruler.high)
            and shape.upper.heaviest > 0
            and shape.upper.heaviest * power >= 1
            and (levels >= 0.5).any()
        ):
            raise _no_mean(self.unit, "upper")

    def _by_chunks(self, function: Callable[[Members, Array], Array], argument: Array) -> Array:
        result = np.full(argument.shape, np.nan)
        known: Any = ~np.isnan(argument).any(axis=tuple(range(1, argument.ndim)))
        if count := sum(int((~known[places]).sum()) for places, _ in self.parts):
            warn(f"The result is NaN for {counted(count, 'row')} whose argument is missing.")
        for places, members in self.parts:
            chosen = np.flatnonzero(known[places])
            for start in range(0, len(chosen), constants.CHUNK_ROWS):
                rows = places[chunk := chosen[start : start + constants.CHUNK_ROWS]]
                result[rows] = function(members.taken(chunk), argument[rows])
        return result


def _no_mean(unit: Unit, side: str) -> StaqrError:
    return StaqrError(
        f"The {side} tail of {unit.name} may be too heavy to have a mean: the left-out rows are "
        "too far out, or too few, to rule that out. Use ppf or interval, which always exist."
    )


def asked(question: str, source: Source, unit: Unit, column: str, data: Any) -> pd.Series:
    """Answer for one partition, whose ``column`` has the argument."""
    evaluated = Evaluated.of(source, source.quantiles.rows(data), unit)
    values = getattr(evaluated, question)(data[column].to_numpy(float, na_value=np.nan))
    return pd.Series(values, data.index, name=question)
