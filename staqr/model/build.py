"""Building a model from what the user gave."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import pandas as pd

from staqr.errors import (
    StaqrError,
    counted,
    listing,
    require_choice,
    require_positive,
    unknown,
    warn,
)
from staqr.model import times
from staqr.model.expression import columns_in, display_name
from staqr.model.extras import Extras
from staqr.model.formula import Formula, read_formula
from staqr.model.frame import describe_missing, select
from staqr.model.identifiability import completed, require_identified
from staqr.model.maps import Map
from staqr.model.matrix import one_column
from staqr.model.means import means_note, missing_means
from staqr.model.model import Model
from staqr.model.response import Response, read_response
from staqr.model.syntax import pieces
from staqr.terms import Context, Term
from staqr.terms.columns import alike_but_case, codes_of, levels_of
from staqr.terms.linear import linear_part


@dataclass(frozen=True)
class Specification:
    """The arguments of ``staqr.fit`` that define the model, apart from the table."""

    formula: str
    maps: Mapping[str, Map] = field(default_factory=dict)
    terms: Sequence[Term | type[Term]] = ()
    missing: str = "drop"
    response: str = "auto"
    scale: float | str | None = None
    weights: str | None = None
    offset: str | None = None
    censored: Sequence[Any] | None = None
    weighting: str = "auto"

    def __post_init__(self) -> None:
        require_choice("missing", self.missing, ["drop", "raise"])
        require_choice("weighting", self.weighting, ["auto", "copies", "sampling"])
        require_choice("response", self.response, ["auto", "continuous", "binary"])
        if not isinstance(self.scale, str | None) or self.scale not in (
            None,
            "calibrated",
            "estimate",
        ):
            require_positive("scale, unless 'calibrated' or 'estimate',", self.scale)
        if not isinstance(self.terms, list | tuple) or not all(
            issubclass(term if isinstance(term, type) else type(term), Term) for term in self.terms
        ):
            raise StaqrError(
                "terms must be a list of instances of staqr.terms.Term, or of such classes for the "
                "formula to call."
            )


def build_model(spec: Specification, table: pd.DataFrame) -> Model:
    """Check the specification against the table, and let each term learn from it."""
    available, extras = list(table.columns), Extras(spec.weights, spec.offset, spec.censored)
    given = [term for term in spec.terms if isinstance(term, Term)]
    named = [column for term in given for column in term.columns]
    classes = [term for term in spec.terms if isinstance(term, type)]
    formula = read_formula(spec.formula, table, [*named, *extras.columns], classes)
    recipe = formula.recipe([*named, extras.offset] if extras.offset else named)
    predictors = recipe.inputs(available)
    if any(formula.response in matrix.expressions for matrix in recipe.matrices):
        raise StaqrError(f"{formula.response} is the response, so it cannot also be a predictor.")
    for name in spec.maps:
        if name not in available:
            raise unknown("column in maps", name, available)

    used = [*columns_in(formula.response, available), *predictors, *extras.columns]
    table = times.with_dates(table, formula.measured(available))
    data, notes = _complete_rows(table, list(dict.fromkeys(used)), spec.missing)
    if (weights := extras.weights_of(data)) is not None and not weights.all():
        if not weights.any():
            raise StaqrError(f"weights: {extras.weights} is zero in every row.")
        notes.append(f"Dropped {counted(int((weights == 0).sum()), 'row')} with a weight of zero.")
        data, weights = data[weights > 0], weights[weights > 0]
    _warn_of_case(data[predictors])
    _warn_of_numbering(spec.maps, data)
    for name in {display_name(own[0]) for own in formula.linear.products if len(own) == 1} & {
        *data
    }:
        times.review_linear(name, data[name])
    recipe = recipe.learn(data)
    frame, matrix_columns = recipe.apply(data)
    outcome, column = (
        display_name(formula.response),
        one_column(formula.response, data, recipe.memory),
    )
    qualifiers = weights, extras.offset_of(data), extras.limits_of(data)
    response = read_response(outcome, column, spec.response, *qualifiers)
    scale = spec.scale or (1.0 if response.binary else "calibrated")
    response = extras.reviewed(response, outcome, spec.weighting, scale == "calibrated")

    linear, others = linear_part(matrix_columns[0], given)
    terms = _terms(linear, formula, matrix_columns[1:], others)
    context = Context(
        unit=response.unit,
        linear=tuple(linear.columns),
        graphs={name: regions._graph for name, regions in spec.maps.items()},
        binary=response.binary,
        calibrated=scale == "calibrated",
        weights=response.weights,
        main_effects=_main_effects(formula, terms),
        names=tuple(term.name for term in terms),
    )
    terms = completed([term.learn(frame, context) for term in terms], frame, response)
    for means in missing_means(terms, frame, recipe, context):
        terms.insert(bool(linear.columns), means)
        notes.append(means_note(means))
    _require_distinct_names(terms)
    model = Model(
        formula=spec.formula,
        left_side=formula.response,
        data=data,
        predictors=tuple(predictors),
        recipe=recipe,
        terms=tuple(terms),
        response=response,
        extras=extras,
        scale=scale if isinstance(scale, str) else float(scale),
        maps=spec.maps,
        notes=(*notes, *_response_notes(outcome, response, extras)),
    )
    model = replace(model, notes=(*model.notes, *times.unit_notes(data, model.label_columns)))
    vars(model)["frame"] = frame  # fill the cache
    _require_scale_suits(model)
    require_identified(model.terms, model.designs, response)
    return model


def _main_effects(formula: Formula, terms: Sequence[Term]) -> tuple[str, ...]:
    """Name the columns that stand alone in the model. ``g`` and ``C(g)`` count as each other."""
    names = [term.columns[0] for term in terms if len(term.columns) == 1 and not term.tabulated]
    fixed = [formula.linear, *formula.sums]
    for code in (p[0] for matrix in fixed for p in matrix.products if len(p) == 1):
        inner = pieces(code[2:-1], ",")[0] if code.startswith("C(") and code.endswith(")") else code
        names += [display_name(code), display_name(inner), f"C({inner})"]
    return tuple(names)


def _warn_of_case(data: pd.DataFrame) -> None:
    for name, values in data.items():
        if values.dtype == "category" and (twins := alike_but_case(levels_of(values))):
            warn(
                f"{name} has labels that differ only in case, and each counts as a level of its "
                f"own: {listing(twins)}. If they are the same, spell them alike."
            )


def _warn_of_numbering(maps: Mapping[str, Map], data: pd.DataFrame) -> None:
    """Look for R's numbering from 1 beside a bare matrix, whose regions count from 0."""
    for name, regions in maps.items():
        count = len(labels := regions._graph.labels)
        if name in data and not regions._outlines and labels == tuple(range(count)):
            present = codes_of(data[name].drop_duplicates(), labels)
            if present.min() == 1 and len(present) > 0.9 * count:
                warn(
                    f"{name}: the map's regions are numbered from 0, and the data's from 1. If the "
                    "data count the map's first region as 1, subtract 1 from them."
                )


def _response_notes(outcome: str, response: Response, extras: Extras) -> Iterator[str]:
    if response.binary:
        zero, one = response.labels
        yield f"The response is binary: {outcome} = {one} counts as 1, and {zero} as 0."
    if extras.censored:
        low, high = ((response.sides == side).sum() for side in (-1, 1))
        yield f"Censored: {low:,} rows at the low limit and {high:,} at the high one."
    if extras.weights:
        kind = ", as sampling weights" if response.sampling else ""
        yield f"Weighted by {extras.weights}{kind}: the rows count as {response.count:,.6g}."
    if extras.offset:
        yield f"The predictor includes the offset {extras.offset}."


def _require_scale_suits(model: Model) -> None:
    if not model.response.binary:
        return
    if model.scale == "calibrated":
        raise StaqrError("A binary response has no residuals to calibrate with. Leave out scale=.")
    if model.scale == "estimate" and any(term.flat_directions() for term in model.terms):
        raise StaqrError(
            "A binary response cannot tell the scale from the size of the coefficients. Leave the "
            "scale fixed, or give every coefficient a proper prior."
        )


def _complete_rows(
    table: pd.DataFrame, columns: list[str], missing: str
) -> tuple[pd.DataFrame, list[str]]:
    if not len(table):
        raise StaqrError("The data have no rows.")
    data, complete = select(table, columns)
    if complete.all():
        return data, []
    where = describe_missing(table, columns)
    if missing == "raise":
        raise StaqrError(f"Values are missing in {where}. missing='drop' leaves such rows out.")
    if not complete.any():
        raise StaqrError(f"There are no complete rows: values are missing in {where}.")
    return data, [f"Dropped {counted(len(table) - len(data), 'row')} with missing values: {where}."]


def _terms(
    linear: Term, formula: Formula, matrix_columns: list[list[str]], given: Sequence[Term]
) -> list[Term]:
    """Put the linear term first, then the formula's terms, then the user's."""
    terms, rest = [linear] if linear.columns else [], iter(matrix_columns)
    terms += [request.term(next(rest) if request.matrix else ()) for request in formula.requests]
    if not terms and not given:
        raise StaqrError("The formula has no terms. For the quantile alone, write 'y ~ 1'.")
    _require_distinct_names([*terms, *given])
    return [*terms, *given]


def _require_distinct_names(terms: Sequence[Term]) -> None:
    names = Counter(["scale", *(term.name for term in terms)])
    if repeated := [name for name, count in names.items() if count > 1]:
        grouped = any(term.name in repeated and term.offers().groups for term in terms)
        cure = "Join them, or give one a copy of the grouping column." if grouped else "Keep one."
        raise StaqrError(f"More than one term is named {listing(repeated)}. {cure}")
