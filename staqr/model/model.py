"""A model: learned terms, the rows that they were learned from, and the response."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from staqr.errors import StaqrError, unknown
from staqr.model.expression import display_name, labelled_column
from staqr.model.extras import Extras
from staqr.model.frame import Recipe
from staqr.model.maps import Map
from staqr.model.response import Response
from staqr.numerics.design import Design
from staqr.terms import Term
from staqr.terms.offers import Groups


@dataclass(frozen=True, eq=False)
class Model:
    """Everything about a fit that does not depend on the quantile or on the draws.

    ``data`` holds the complete rows of the columns in use, and ``predictors`` names those that a
    prediction needs. ``notes`` are facts that the printed fit reports.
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
        return self.recipe.apply(self.data)[0]

    @cached_property
    def designs(self) -> tuple[Design, ...]:
        """The designs that the sampler works with."""
        frame = self.frame
        return tuple(checked(term, term.working_design(frame), len(frame)) for term in self.terms)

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


def checked(term: Term, matrix: Any, rows: int) -> Design:
    """Convert what a term gave as its design. Kernels trust it, so it is checked here."""
    design = Design.of(matrix) if isinstance(matrix, Design) or np.ndim(matrix) == 2 else None
    if design is None or len(design.index) != rows or not design.size:
        raise StaqrError(f"{term.name}: the design must be a matrix with a row for each data row.")
    if not np.isfinite(design.values).all() or design.columns.max(initial=0) >= design.size:
        raise StaqrError(f"{term.name}: the design holds values that are infinite or undefined.")
    return design
