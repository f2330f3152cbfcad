"""From coefficients and hyperparameters, as either method draws them, to what a fit reports."""

from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np

from staqr.errors import StaqrError
from staqr.numerics.jit import Array
from staqr.terms.contract import State, Term, stacked

Draws = dict[str, Array]

RAW = " raw"
"""The name of all working coefficients among draws that are still to be calibrated."""


class Terms(Protocol):
    """A model, or a problem."""

    @property
    def terms(self) -> tuple[Term, ...]: ...
    @property
    def sizes(self) -> tuple[int, ...]: ...


def split(model: Terms, coefficients: Array) -> list[Array]:
    """Cut the last axis of all coefficients into one view for each term."""
    ends = np.cumsum(model.sizes)
    return np.split(coefficients, ends[:-1], axis=-1)


def reported(
    model: Terms, coefficients: Array, records: Sequence[State], scales: Array, whole: bool = True
) -> Draws:
    """Name the draws of working coefficients and of each term's records. Draws come first.

    Only a ``whole`` model has the intercept to undo the centring of its working designs.
    """
    draws, linear = {}, model.terms[0]
    parts = split(model, coefficients)
    for term, working, record in zip(model.terms, parts, records, strict=True):
        draws[term.name], amounts = term.report(working, record)
        for column, amount in amounts.items() if whole else ():
            if not (linear.tabulated and column in linear.columns):
                raise StaqrError(f"{term.name}: report names {column}, which is no linear column.")
            draws[linear.name] = draws[linear.name].copy()
            draws[linear.name][:, linear.columns.index(column)] += amount
        draws |= {f"{term.name}.{name}": values for name, values in record.items()}
    draws["scale"] = scales
    for name, values in draws.items():
        if not np.isfinite(values).all():
            raise StaqrError(f"The draws of {name} are not finite. Check its prior and update.")
    return draws


class Recorder:
    """Collects a chain's draws."""

    def __init__(self, model: Terms, count: int) -> None:
        self._model = model
        self._coefficients = np.empty((count, sum(model.sizes)))
        self._scales: list[float] = []
        self._records: list[list[State]] = [[] for _ in model.terms]

    def add(self, coefficients: Array, states: Sequence[State], scale: float) -> None:
        """Keep one draw."""
        self._coefficients[len(self._scales)] = coefficients
        self._scales.append(scale)
        for term, state, kept in zip(self._model.terms, states, self._records, strict=True):
            record = term.record(state) if state else {}
            kept.append({name: _snapshot(value) for name, value in record.items()})

    def draws(self, raw: bool, whole: bool) -> Draws:
        """Return the draws by name, with the ``raw`` coefficients too if they are asked for."""
        if not self._scales:
            return {}
        records, kept = list(map(stacked, self._records)), {RAW: self._coefficients} if raw else {}
        return (
            reported(self._model, self._coefficients, records, np.array(self._scales), whole) | kept
        )


def _snapshot(value: Any) -> Any:
    return value.copy() if isinstance(value, np.ndarray) else value
