"""A model: learned terms, the rows that they were learned from, and the response."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from staqr.errors import StaqrError, unknown
from staqr.model.dependence import Dependence
from staqr.model.formula.expression import display_name, labelled_column
from staqr.model.formula.frame import Recipe
from staqr.model.formula.redundancy import Redundancy
from staqr.model.maps import Map
from staqr.model.responses.base import Response
from staqr.model.training import Summarised, TrainingData, TrainingRows
from staqr.numerics.design import Design
from staqr.partitions.sharded import rowwise
from staqr.terms import Term
from staqr.terms.offers import Groups

IN_MEMORY = "Fit a sample in memory for it: data.sample(frac=...).compute()."


@dataclass(frozen=True)
class Candidate:
    """An interaction that was tried, and the share of the left-out loss that its ``term`` saved."""

    term: str
    gain: float
    se: float
    kept: bool


@dataclass(frozen=True, eq=False)
class Model:
    """Everything about a fit that does not depend on the quantile or on the draws.

    ``predictors`` names the columns that a prediction needs, and ``notes`` are facts that the
    printed fit reports. ``scale`` is "calibrated", a number, or "estimate" under the inverse gamma
    ``scale_prior``, by default a vague one. A search for interactions has tried the ``candidates``.
    Linear columns that are ``aliased`` with others by empty cells have no coefficients.
    """

    formula: str
    left_side: str
    predictors: tuple[str, ...]
    recipe: Recipe
    terms: tuple[Term, ...]
    response: Response
    training: TrainingData
    scale: float | str
    maps: Mapping[str, Map]
    notes: tuple[str, ...]
    scale_prior: tuple[float, float] | None = None
    dependence: Dependence = field(default_factory=Dependence)
    candidates: tuple[Candidate, ...] = ()
    aliased: Redundancy | None = None

    @cached_property
    def rows(self) -> TrainingRows:
        """The training rows. Those of a Dask DataFrame are at hand only during the fit."""
        if isinstance(self.training, Summarised):
            raise _no_rows("This", IN_MEMORY)
        data, observed = self.training.outline, self.training.observed
        frame = self.recipe.apply(data)[0]
        return TrainingRows(data, frame, observed, working_designs(frame, self.terms))

    def with_rows(self, rows: TrainingRows | None) -> "Model":
        """Return a copy that has these `rows` at hand, or none but those in its training data."""
        model = replace(self)
        vars(model).update({"rows": rows} if rows else {})
        return model

    def with_terms(self, terms: Sequence[Term]) -> "Model":
        """Return a copy whose terms have the same designs and other priors."""
        return replace(self, terms=tuple(terms)).with_rows(vars(self).get("rows"))

    def require_rows(self, user: str, cure: str = "Pass them, or others, as data=.") -> None:
        """Refuse what needs the fitted rows, if those lie elsewhere."""
        if self.summary:
            raise _no_rows(user, cure)

    @property
    def summary(self) -> Summarised | None:
        """What is kept of the rows, if they lie elsewhere."""
        return self.training if isinstance(self.training, Summarised) else None

    @property
    def n_rows(self) -> int:
        """The number of training rows."""
        return self.training.n_rows

    @property
    def outline(self) -> pd.DataFrame:
        """The data, for a reader who looks at one column at a time."""
        return self.training.outline

    @property
    def frame_outline(self) -> pd.DataFrame:
        """The same of the model frame's columns that terms read whole."""
        return self.summary.frame_outline if self.summary else self.rows.frame

    @property
    def sizes(self) -> tuple[int, ...]:
        """The number of each term's coefficients."""
        if self.summary:
            return self.summary.footprint.sizes
        return tuple(design.size for design in self.rows.designs)

    @property
    def outcome(self) -> str:
        """The response's name."""
        return display_name(self.left_side)

    @property
    def groups(self) -> list[Groups]:
        """The terms that hold deviations of groups."""
        return [groups for term in self.terms if (groups := term.offers().groups)]

    @property
    def only_group_labels(self) -> set[str]:
        """The columns that serve only to label the groups of group terms."""
        reads = self.recipe.reads
        labels = {name for groups in self.groups for name in reads(groups.group)}
        used = [name for groups in self.groups for name in groups.effects]
        used += [name for term in self.terms if not term.offers().groups for name in term.columns]
        matrices = replace(self.recipe, expressions=()).inputs(list(self.outline))
        return labels.intersection(self.outline).difference(matrices, *map(reads, used))

    @property
    def label_columns(self) -> set[str]:
        """The columns that some term reads as labels, though they may hold numbers."""
        codes = [code for term in self.groups for code in (term.group, *term.group.split(":"))]
        codes += [code for matrix in self.recipe.matrices for code in matrix.levels or ()]
        codes += [term.columns[-1] for term in self.terms if term.offers().facets]
        names = {*self.maps, *codes, *map(labelled_column, codes)}
        return {name for name in self.outline if name in names}

    def term(self, name: str) -> Term:
        """Find a term by its name in results."""
        for term in self.terms:
            if term.name.replace(" ", "") == str(name).replace(" ", ""):
                return term
        raise unknown("term", name, [term.name for term in self.terms])


def _no_rows(user: str, cure: str) -> StaqrError:
    return StaqrError(f"{user} needs rows, and a fit of a Dask DataFrame keeps none. {cure}")


@rowwise
def working_designs(frame: pd.DataFrame, terms: Sequence[Term]) -> tuple[Design, ...]:
    """Return the designs that the methods work with."""
    return tuple(checked(term, term.working_design(frame), len(frame)) for term in terms)


def checked(term: Term, matrix: Any, n_rows: int) -> Design:
    """Convert what a term gave as its design. Kernels trust it, so it is checked here."""
    design = Design.of(matrix) if isinstance(matrix, Design) or np.ndim(matrix) == 2 else None
    if design is None or design.entries().rows != n_rows or not design.size:
        raise StaqrError(f"{term.name}: the design must be a matrix with a row for each data row.")
    values, columns, _ = design.entries()
    beyond = columns is not None and columns.max(initial=0) >= design.size
    if beyond or not np.isfinite(values).all():
        raise StaqrError(f"{term.name}: the design holds values that are infinite or undefined.")
    return design
