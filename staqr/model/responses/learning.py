"""What all rows together say of the response: its kind, its unit, and what the weights mean."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from staqr.errors import StaqrError, warn
from staqr.model import constants
from staqr.model.formula.expression import display_name
from staqr.model.formula.matrix import one_column
from staqr.model.formula.transforms import Memory
from staqr.model.responses.base import Exact, Response
from staqr.model.responses.binary import Binary, binary_labels
from staqr.model.responses.censored import Censored
from staqr.model.responses.lifetime import NOT_IN_PARTITIONS, Lifetime
from staqr.model.responses.observations import Observations, robust_spread
from staqr.numerics.jit import Array
from staqr.partitions.sharded import is_sharded, rowwise, summed
from staqr.partitions.tally import Range, Tally
from staqr.terms.dates import days, is_time


def declared(
    weights: str | None,
    offset: str | None,
    censored: Sequence[Any] | None,
    event: str | None = None,
) -> Response:
    """Return the kind of response that the arguments of ``fit`` ask for."""
    if event is not None:
        if censored is not None:
            raise StaqrError("Give event= or censored=, not both.")
        return Lifetime(weights=weights, offset=offset, event=event)
    if censored is None:
        return Exact(weights=weights, offset=offset)
    return Censored(weights=weights, offset=offset, limits=censored)


@rowwise
def left_side(data: pd.DataFrame, code: str, memory: Memory) -> pd.Series:
    """Evaluate a formula's left side. Times count in days."""
    column = one_column(code, data, memory)
    column = pd.Series(days(column), column.index) if is_time(column) else column
    return column.rename(display_name(code))


@rowwise
def observe(response: Response, column: pd.Series, data: pd.DataFrame) -> Observations:
    """Read the response of some complete rows, with their weights and their offset."""
    weights, factor = response.weights_of(data), response.sampling_factor
    return replace(
        response.read(column, data),
        case_weights=weights * factor if factor and weights is not None else weights,
        offset=response.offset_of(data),
        sampling=factor is not None and not response.latent,  # whose weights are powers as copies
    )


def learn(
    response: Response,
    name: str,
    column: pd.Series,
    data: pd.DataFrame,
    *,
    kind: str,
    weighting: str,
    calibrated: bool,
    stepped: bool = False,
) -> tuple[Response, float, list[str]]:
    """Return the response as the rows show it, how many rows they count as, and notes."""
    if response.dropout_side and is_sharded(data):
        raise StaqrError(f"event= cannot be fitted on Dask. {NOT_IN_PARTITIONS}")
    if labels := binary_labels(name, column, kind):
        if response.bounded:
            raise StaqrError(f"{name} is binary, so it cannot be censored.")
        response = Binary(
            weights=response.weights, offset=response.offset, labels=labels, in_steps=stepped
        )
    if response.bounded:
        response = response.learned(observe(response, column, data))
    if response.dropout_side and not calibrated:
        warn(
            "Under this scale, a censored row is taken to have the asymmetric Laplace tail. If it "
            "has another, dropout biases the fit. The default scale assumes none."
        )
    sums = _sums(observed := observe(response, column, data))
    notes, count = response.review(name, sums.by_side, sums.span), sums.weight
    if response.weights:
        fractions = calibrated and not response.latent and bool(sums.n_fractional)
        sampling = weighting == "sampling" or (weighting == "auto" and fractions)
        if weighting == "auto":
            _warn_of_size(response.weights, observed, sums, sampling)
        if sampling:  # scaled to Kish's effective number, where posterior and sampling agree
            response = replace(response, sampling_factor=(factor := sums.weight / sums.squares))
            observed, count = observe(response, column, data), count * factor
        elif sums.n_bounded_fractional or sums.bounded_weight > constants.MOST_COPIES:
            raise StaqrError(
                "The weights of binary or censored rows count copies, so they must be whole "
                f"numbers that add up to at most {constants.MOST_COPIES:,}. Scale and round them, "
                "or say weighting='sampling'."
            )
        taken = ", as sampling weights" if sampling else ""
        notes.append(f"Weighted by {response.weights}{taken}: the rows count as {count:,.6g}.")
    if response.offset:
        notes.append(f"The predictor includes the offset {response.offset}.")
    if response.latent:
        return response, count, notes
    if not (unit := robust_spread(observed.target, observed.case_weights)):
        raise StaqrError(f"The response {name} is its offset plus a constant: nothing to fit.")
    return replace(response, unit=unit), count, notes


class _Sums(NamedTuple):
    by_side: Array
    span: Range
    weight: float
    squares: float = 0.0
    n_fractional: int = 0
    bounded_weight: float = 0.0
    n_bounded_fractional: int = 0


@summed
def _sums(observed: Observations) -> _Sums:
    """Count the rows on each side, and sum the weights of all rows and of the bounded ones."""
    by_side = np.array([np.count_nonzero(observed.sides == side) for side in (-1, 0, 1)])
    sums = _Sums(by_side, Range.of(observed.values), observed.count)
    if (weights := observed.case_weights) is None:
        return sums
    bounded = weights[~observed.exact]
    return sums._replace(
        squares=float(weights @ weights),
        n_fractional=int(np.count_nonzero(weights % 1)),
        bounded_weight=bounded.sum(),
        n_bounded_fractional=int(np.count_nonzero(bounded % 1)),
    )


def _warn_of_size(name: str, observed: Observations, sums: _Sums, sampling: bool) -> None:
    """Ask what the weights mean, if their sum is far from the number of rows."""
    n_rows, far = int(sums.by_side.sum()), constants.FAR_WEIGHT

    def are_single() -> bool:
        """Tell rows from cells that were counted up, which have few different responses."""
        tally = Tally.of(observed.values)
        return n_rows > 10 * far and bool(tally.dropped or 2 * len(tally.lows) > n_rows)

    if (mean := sums.weight / n_rows) < 1 / far or (mean > far and (sampling or are_single())):
        taken = "sampling weights, whose size does not matter"
        if not sampling:
            taken = f"copies, which scales every interval by about {mean**-0.5:.2g}"
        warn(
            f"weights: {name} sums to {sums.weight:,.6g} over {n_rows:,} rows. "
            f"They are taken as {taken}. Say weighting='sampling' or weighting='copies'."
        )
