"""Forward selection of interactions.

1. Fit the model at all quantiles, and screen every pair of its columns by the left-out scores.
2. Try the pair that stands out most, if any does so beyond what chance gives among all pairs.
3. Keep it if the left-out loss falls by more than its standard error, and go back to 1.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from staqr.errors import StaqrError, collecting, counted
from staqr.inference.cost import Pace
from staqr.inference.groundwork import Groundwork
from staqr.inference.options import Options
from staqr.model.build import Draft, Specification
from staqr.model.formula.syntax import quote, without_dot
from staqr.model.model import Candidate, Model
from staqr.model.source import LocalTable, Source
from staqr.partitions.sampling import sample_of
from staqr.runtime.progress import Progress
from staqr.runtime.workers import one_blas_thread
from staqr.search import constants
from staqr.search.extension import extended
from staqr.search.pairs import Pair, open_pairs
from staqr.search.screen import Screen
from staqr.search.trial import Trial


@dataclass(frozen=True)
class Outcome:
    """The ``formula`` with those ``candidates`` that were kept, and ``notes`` on the search."""

    formula: str
    candidates: tuple[Candidate, ...]
    notes: tuple[str, ...]

    def recorded_in(self, model: Model) -> Model:
        """Return a copy of that formula's model which tells of the search."""
        told = replace(model, candidates=self.candidates, notes=(*model.notes, *self.notes))
        return told.with_rows(vars(model).get("rows"))


def find_interactions(
    spec: Specification, source: Source, taus: Sequence[float], options: Options
) -> Outcome:
    """Search the rows in memory, or a sample of those that lie elsewhere."""
    with collecting():  # the final fit gives the warnings that matter
        whole = Draft(spec, source)
        rows, seed = whole.data, options.schedule.seed
        if not isinstance(source, LocalTable):
            rows = sample_of(rows, constants.SAMPLE_ROWS / whole.n_rows, seed)
        written_out = without_dot(spec.formula, [quote(name) for name in whole.formula.dot])
        with one_blas_thread, Progress("trials", None, options.resources.progress) as bar:
            search = _Search(replace(spec, formula=written_out), rows, taus, options, bar)
            search.run()
    notes = list(search.notes(sampled=len(rows) < whole.n_rows))
    formula = search.formula if any(c.kept for c in search.candidates) else spec.formula
    return Outcome(formula, tuple(search.candidates), tuple(notes))


class _Search:
    """The ``formula`` so far, and the ``candidates`` that have been tried."""

    def __init__(
        self,
        spec: Specification,
        rows: pd.DataFrame,
        taus: Sequence[float],
        options: Options,
        bar: Progress,
    ) -> None:
        maps = {name: regions for name, regions in spec.maps.items() if name in rows}
        # Whatever the final fit's scale and method, the search needs cavities.
        self._spec, self._source = replace(spec, maps=maps, scale=None), LocalTable(rows)
        self._taus, self._bar = taus, bar
        self._options = replace(options, method="ep")
        self.formula, self.candidates = spec.formula, list[Candidate]()
        self._failures, self._exhausted = dict[str, str](), True
        self._draft = Draft(self._spec, self._source)
        self._model = self._draft.model()
        self._pairs = open_pairs(self._draft.formula, self._model)

    def run(self) -> None:
        """Try pairs until none stands out, or several in a row have gained nothing."""
        if not (untried := list(self._pairs)):
            return
        current = self._first_trial()
        screen = Screen(untried, self._spec.maps, current.ways)
        alarm = constants.BINARY_ALARM if self._model.response.latent else constants.FALSE_ALARM
        threshold = math.log(alarm / len(untried))
        for _ in range(constants.MOST_KEPT):
            self._bar.update()
            log_ps = {pair: screen.log_p(pair, current.scores) for pair in untried}
            passed = sorted(
                (pair for pair in untried if log_ps[pair] < threshold), key=log_ps.__getitem__
            )
            for pair in passed[: constants.MOST_MISSES]:
                untried.remove(pair)
                if better := self._tried(pair, current):
                    current = better
                    break
            else:
                return
        self._exhausted = False

    def _first_trial(self) -> Trial:
        """Fit the formula as it was written."""
        silent, count = Pace(Progress("levels", None, False), len(self._taus)), len(self._taus)
        groundwork = Groundwork.prepared(self._draft, self._model, count, self._options, silent)
        solutions = [groundwork.solve(tau) for tau in self._taus]
        ways = [way for way in groundwork.ways if way.sign > 0]
        return Trial.of(solutions, groundwork.ties.support, ways)

    def _tried(self, pair: Pair, current: Trial) -> Trial | None:
        """Record a candidate, and return its trial if it is kept."""
        formula = pair.added_to(self.formula)
        try:
            model = Draft(replace(self._spec, formula=formula), self._source).model()
            new = [name for name, _ in _sizes(model).items() - _sizes(self._model).items()]
            solutions = extended(current.solutions, model, new)
        except (StaqrError, np.linalg.LinAlgError) as error:
            self._failures[pair.term] = str(error)
            return None
        trial = Trial.of(solutions, current.support, current.ways)
        gain, se = trial.gain_over(current)
        kept = gain - constants.LEAST_Z * se > constants.LEAST_GAIN
        self.candidates.append(Candidate(pair.term, gain, se, kept))
        if not kept:
            return None
        self.formula, self._model = formula, model
        return trial

    def notes(self, sampled: bool) -> Iterator[str]:
        """Say what was found, for the printed fit."""
        among = f"among {counted(len(self._pairs), 'pair')} of columns"
        among += f", on a sample of {self._model.n_rows:,} rows" * sampled
        if kept := [candidate.term for candidate in self.candidates if candidate.kept]:
            yield (
                f"Interactions found {among}: {', '.join(kept)}. They were chosen on these rows, "
                "so loo() flatters them a little."
            )
        else:
            yield f"No interaction was found {among}."
        if not self._exhausted:
            yield f"The search stops at {constants.MOST_KEPT} interactions, and there may be more."
        for term, reason in self._failures.items():
            yield f"{term} stood out, but could not be tried. {reason}"


def _sizes(model: Model) -> dict[str, int]:
    return {term.name: size for term, size in zip(model.terms, model.sizes, strict=True)}
