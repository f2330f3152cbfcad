"""A model: learned terms, the rows that they were learned from, and the response."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from staqr.errors import StaqrError, unknown
from staqr.model.extras import Extras
from staqr.model.formula.expression import display_name, labelled_column
from staqr.model.formula.frame import Recipe
from staqr.model.maps import Map
from staqr.model.outline import Outline
from staqr.model.response import Response
from staqr.numerics.design import Design
from staqr.terms import Term
from staqr.terms.offers import Groups

IN_MEMORY = "Fit a sample in memory for it: data.sample(frac=...).compute()."


@dataclass(frozen=True, eq=False)
class Model:
    """Everything about a fit that does not depend on the quantile or on the draws.

    ``data`` holds the complete rows of the columns in use, and ``predictors`` names those that a
    prediction needs. ``notes`` are facts that the printed fit reports. If the rows lie
    elsewhere, ``data`` and ``response`` have none, and there is an ``outline`` of them.
    """

    formula: str
    left_side: str
    data: pd.DataFrame
    predictors: tuple[str, ...]
    recipe: Recipe
    terms: tuple[Term, ...]
    response: Response
    extras: Extras
    scale: float | str
    maps: Mapping[str, Map]
    notes: tuple[str, ...]
    outline: Outline | None = None

    @property
    def rows(self) -> int:
        """The number of rows."""
        return len(self.data) if self.outline is None else self.outline.rows

    @property
    def count(self) -> float:
        """The number of rows, copies included."""
        return self.response.count if self.outline is None else self.outline.count

    @property
    def sizes(self) -> tuple[int, ...]:
        """The number of each term's coefficients."""
        if self.outline is not None:
            return self.outline.footprint.sizes
        return tuple(design.size for design in self.designs)

    @property
    def data_outline(self) -> pd.DataFrame:
        """The data, for a reader who looks at one column at a time."""
        return self.data if self.outline is None else self.outline.data

    @property
    def frame_outline(self) -> pd.DataFrame:
        """The same of the model frame's columns that terms read whole."""
        return self.frame if self.outline is None else self.outline.frame

    def require_rows(self, user: str, cure: str = "Pass them, or others, as data=.") -> None:
        """Refuse what needs the fitted rows, if those lie elsewhere."""
        if self.outline is not None:
            raise StaqrError(f"{user} needs rows, and a fit of a Dask DataFrame keeps none. {cure}")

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
        matrices = replace(self.recipe, expressions=()).inputs(list(self.data))
        return labels.intersection(self.data).difference(matrices, *map(reads, used))

    @property
    def label_columns(self) -> set[str]:
        """The columns that some term reads as labels, though they may hold numbers."""
        codes = [code for own in self.groups for code in (own.group, *own.group.split(":"))]
        codes += [code for matrix in self.recipe.matrices for code in matrix.levels or ()]
        codes += [term.columns[-1] for term in self.terms if term.offers().facets]
        names = {*self.maps, *codes, *map(labelled_column, codes)}
        return {name for name in self.data if name in names}

    @cached_property
    def frame(self) -> pd.DataFrame:
        """The model frame of the training rows."""
        self.require_rows("This", IN_MEMORY)
        return self.recipe.apply(self.data)[0]

    @cached_property
    def designs(self) -> tuple[Design, ...]:
        """The designs that the sampler works with."""
        return working_designs(self.frame, self.terms)

    def with_response(self, response: Response) -> "Model":
        """Return the same model for other values of the response, sharing the designs."""
        other = replace(self, response=response)
        vars(other).update(frame=self.frame, designs=self.designs)
        return other

    def term(self, name: str) -> Term:
        """Find a term by its name in results."""
        for term in self.terms:
            if term.name.replace(" ", "") == str(name).replace(" ", ""):
                return term
        raise unknown("term", name, [term.name for term in self.terms])


def working_designs(frame: pd.DataFrame, terms: Sequence[Term]) -> tuple[Design, ...]:
    """Return the designs that the methods work with."""
    return tuple(checked(term, term.working_design(frame), len(frame)) for term in terms)


def checked(term: Term, matrix: Any, rows: int) -> Design:
    """Convert what a term gave as its design. Kernels trust it, so it is checked here."""
    design = Design.of(matrix) if isinstance(matrix, Design) or np.ndim(matrix) == 2 else None
    if design is None or design.entries().rows != rows or not design.size:
        raise StaqrError(f"{term.name}: the design must be a matrix with a row for each data row.")
    values, columns, _ = design.entries()
    beyond = columns is not None and columns.max(initial=0) >= design.size
    if beyond or not np.isfinite(values).all():
        raise StaqrError(f"{term.name}: the design holds values that are infinite or undefined.")
    return design
