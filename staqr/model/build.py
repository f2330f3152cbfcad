"""Building a model from what the user gave."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import pandas as pd

from staqr.errors import (
    StaqrError,
    listing,
    require_choice,
    require_positive,
    unknown,
    warn,
)
from staqr.model import times
from staqr.model.extras import Extras
from staqr.model.footprint import Footprint
from staqr.model.formula.expression import columns_in, display_name
from staqr.model.formula.frame import Recipe, product_name
from staqr.model.formula.parsing import Formula, read_formula
from staqr.model.formula.syntax import pieces
from staqr.model.identifiability import completed, require_identified
from staqr.model.maps import Map
from staqr.model.means import means_note, missing_means
from staqr.model.model import Model, working_designs
from staqr.model.occupied import occupied
from staqr.model.outcome import Outcome
from staqr.model.outline import Outline, outline_of
from staqr.model.partitioned import Partitioned
from staqr.model.source import InMemory, Source, complete_rows
from staqr.partitions.parts import First, Parts
from staqr.terms import Context, Term
from staqr.terms.columns import alike_but_case, codes_of, levels_of
from staqr.terms.contract import overrides
from staqr.terms.linear import Columnwise, linear_part
from staqr.terms.summaries import Elsewhere, Weighted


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
    """Build the model of a table in memory."""
    return build(spec, InMemory(table))[0]


def build(spec: Specification, source: Source) -> tuple[Model, Partitioned]:
    """Check the specification against the rows, and let each term learn from them."""
    extras = Extras(spec.weights, spec.offset, spec.censored)
    given = [term for term in spec.terms if isinstance(term, Term)]
    formula, recipe, predictors, used = _read(spec, source.example, extras)
    measured = formula.measured(list(source.example))
    data, rows, notes = complete_rows(source, used, measured, extras, spec.missing)
    if "|" in spec.formula and not data.in_memory:  # whether (a | b) is an "or" depends on values
        seen = outline_of(data, used)
        example = source.example.reindex(seen.index).assign(**dict(seen.items()))
        formula, recipe, predictors, _ = _read(spec, example, extras)
    labelled = {
        *formula.labelled(),
        *spec.maps,
        *(g.group for t in given if (g := t.offers().groups)),
    }
    outline = outline_of(
        data, used, labelled, None if extras.weights is None else data.map(extras.weights_of)
    )
    _review_columns(outline, predictors, formula, spec.maps)

    recipe = recipe.learn(data, formula.response)
    applied = data.map(recipe.apply)
    matrix_columns = applied.total(lambda own: First(own[1])).value
    frame: Parts[pd.DataFrame] = applied.map(lambda own: own[0])
    calibrated = spec.scale in (None, "calibrated")
    outcome = Outcome.read(
        data, formula.response, recipe.memory, extras, spec.response, spec.weighting, calibrated
    )
    response, binary = data.map(outcome.response), bool(outcome.labels)
    scale = spec.scale or (1.0 if binary else "calibrated")

    linear, others = linear_part(matrix_columns[0], given)
    terms = _terms(linear, formula, matrix_columns[1:], others)
    weighted = frame.map(lambda own, its: Weighted(own, its.weights), response)
    whole = [*dict.fromkeys(map(product_name, recipe.expressions))]
    shown = outline_of(
        frame, whole, labelled, None if extras.weights is None else data.map(extras.weights_of)
    )
    context = Context(
        unit=outcome.unit,
        linear=tuple(linear.columns),
        graphs={name: regions._graph for name, regions in spec.maps.items()},
        binary=binary,
        calibrated=scale == "calibrated",
        weights=response.whole.weights if data.in_memory else None,
        main_effects=_main_effects(formula, terms),
        names=tuple(term.name for term in terms),
        _elsewhere=None if data.in_memory else Elsewhere(shown, weighted),
    )
    terms = [_learned(term, shown, context) for term in terms]
    terms = completed(terms, frame, response, binary or extras.censored is not None)
    for means in missing_means(terms, frame, shown, recipe, context):
        terms.insert(bool(linear.columns), means)
        notes.append(means_note(means))
    _require_distinct_names(terms)

    designs = frame.map(working_designs, terms)
    _require_scale_suits(scale, binary, terms)
    require_identified(terms, designs, response)
    model = Model(
        formula=spec.formula,
        left_side=formula.response,
        data=outline if data.in_memory else outline[:0],
        predictors=tuple(predictors),
        recipe=recipe,
        terms=tuple(terms),
        response=response.whole if data.in_memory else outcome.without_rows(),
        extras=extras,
        scale=scale if isinstance(scale, str) else float(scale),
        maps=spec.maps,
        notes=(*notes, *outcome.notes),
    )
    model = replace(model, notes=(*model.notes, *times.unit_notes(outline, model.label_columns)))
    if data.in_memory:
        vars(model).update(frame=frame.whole, designs=designs.whole)  # fill the caches
    else:
        centred = [t for t in terms if t.centred and not (t.tabulated or t.offers().groups)]
        found = weighted.later(lambda own: {t.name: own.column_means(t.design) for t in centred})
        places, footprint = occupied(frame, terms, shown, spec.maps), Footprint.of(designs)
        averages = {name: own.value for name, own in found().items()}
        kept = Outline(rows, outcome.count, outline, shown, footprint, averages, places())
        model = replace(model, outline=kept)
    return model, Partitioned(data, frame, response, designs)


def _read(
    spec: Specification, table: pd.DataFrame, extras: Extras
) -> tuple[Formula, Recipe, list[str], list[str]]:
    """Return the formula and its recipe, the columns that a prediction needs, and all in use."""
    available = list(table.columns)
    named = [column for term in spec.terms if isinstance(term, Term) for column in term.columns]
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
    return formula, recipe, predictors, list(dict.fromkeys(used))


def _learned(term: Term, data: pd.DataFrame, context: Context) -> Term:
    """Let a term learn. One that sees only an outline cannot see how its columns go together."""
    elsewhere, inner = context._elsewhere, getattr(term, "_delegate", term)
    before = elsewhere and elsewhere.asked
    learned = term.learn(data, context)
    # A term that varies by a column asks once for itself.
    blind = elsewhere and elsewhere.asked - (inner is not term) == before
    if (
        blind
        and overrides(term, "learn")
        and len(inner.columns) > 1
        and not isinstance(term, Columnwise)
    ):
        warn(
            f"{term.name} has learned from the distribution of each of its columns, but not from "
            "how they go together. If it needs that, compute it beforehand and pass it in."
        )
    return learned


def _review_columns(
    data: pd.DataFrame, predictors: list[str], formula: Formula, maps: Mapping[str, Map]
) -> None:
    """Warn of columns that may not hold what was meant. Each is looked at by itself."""
    _warn_of_case(data[predictors])
    _warn_of_numbering(maps, data)
    alone = {display_name(own[0]) for own in formula.linear.products if len(own) == 1}
    for name in alone & {*data}:
        times.review_linear(name, data[name])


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


def _require_scale_suits(scale: float | str, binary: bool, terms: Sequence[Term]) -> None:
    if binary and scale == "calibrated":
        raise StaqrError("A binary response has no residuals to calibrate with. Leave out scale=.")
    if binary and scale == "estimate" and any(term.flat_directions() for term in terms):
        raise StaqrError(
            "A binary response cannot tell the scale from the size of the coefficients. Leave the "
            "scale fixed, or give every coefficient a proper prior."
        )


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
