"""Building a model from what the user gave."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import pandas as pd

from staqr.errors import StaqrError, listing, require_choice, require_positive, unknown, warn
from staqr.model import times
from staqr.model.dependence import Dependence
from staqr.model.footprint import Footprint
from staqr.model.formula.expression import columns_in, display_name
from staqr.model.formula.frame import Recipe, product_name
from staqr.model.formula.parsing import Formula, read_formula
from staqr.model.formula.redundancy import of_empty_cells
from staqr.model.formula.syntax import pieces
from staqr.model.identifiability import completed, require_identified
from staqr.model.maps import Map
from staqr.model.means import means_note, missing_means
from staqr.model.model import IN_MEMORY, Model, working_designs
from staqr.model.occupied import occupied
from staqr.model.outline import outline_of
from staqr.model.responses import learning
from staqr.model.responses.base import Response
from staqr.model.source import LocalTable, Source, complete_rows
from staqr.model.training import InMemory, Summarised, TrainingData, TrainingRows
from staqr.numerics.jit import Array
from staqr.partitions.merging import first
from staqr.partitions.sharded import is_sharded, later, rowwise
from staqr.terms import Context, Interaction, Term
from staqr.terms.columns import alike_but_case, codes_of, levels_of
from staqr.terms.contract import INTERCEPT, overrides
from staqr.terms.linear import Columnwise, linear_part
from staqr.terms.summaries import Elsewhere, column_means, with_weights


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
    scale_prior: tuple[float, float] | None = None
    event: str | None = None
    cluster: str | Sequence[str] | None = None
    serial: str | None = None
    stepped: bool = False
    interactions: str | None = None

    def __post_init__(self) -> None:
        if self.interactions is not None:
            require_choice("interactions, unless None,", self.interactions, ["auto"])
        require_choice("missing", self.missing, ["drop", "raise"])
        require_choice("weighting", self.weighting, ["auto", "copies", "sampling"])
        require_choice("response", self.response, ["auto", "continuous", "binary"])
        named = isinstance(self.scale, str) and self.scale in ("calibrated", "estimate")
        if not (named or self.scale is None):
            require_positive("scale, unless 'calibrated' or 'estimate',", self.scale)
        if not isinstance(self.terms, list | tuple) or not all(
            issubclass(term if isinstance(term, type) else type(term), Term) for term in self.terms
        ):
            raise StaqrError(
                "terms must be a list of instances of staqr.terms.Term, or of such classes for the "
                "formula to call."
            )


class Dates(NamedTuple):
    """The ``names`` of columns of dates, in the model or not, and ``rows`` that have them."""

    names: list[str]
    rows: pd.DataFrame
    outline: pd.DataFrame


class Draft:
    """A specification that has been checked against the rows. Its terms have yet to learn.

    ``data`` has the ``n_rows`` complete rows of the columns in use.
    """

    def __init__(self, spec: Specification, source: Source) -> None:
        # 1. The formula, and the rows that are complete for it.
        response = learning.declared(spec.weights, spec.offset, spec.censored, spec.event)
        self._dependence = dependence = Dependence.declared(spec.cluster, spec.serial)
        formula, recipe, predictors, used = _read(spec, source.example, response, dependence)
        if not isinstance(source, LocalTable):
            _require_suits_partitions(spec, formula)
        measured = formula.measured(list(source.example)) | (
            {spec.serial} if spec.serial else set()
        )
        aside = [n for n in source.dates if n not in used] if isinstance(source, LocalTable) else []
        dated, n_rows, notes = complete_rows(source, used + aside, measured, response, spec.missing)
        data = dated[used] if aside else dated
        dependence.review(data)
        if "|" in spec.formula and is_sharded(data):  # whether (a | b) is an "or" depends on values
            seen = outline_of(data, used)
            example = source.example.reindex(seen.index).assign(**dict(seen.items()))
            formula, recipe, predictors, _ = _read(spec, example, response, dependence)
        passed = [term for term in spec.terms if isinstance(term, Term)]
        grouping = [groups.group for term in passed if (groups := term.offers().groups)]
        labelled, weights = {*formula.labelled(), *spec.maps, *grouping}, _weights(data, response)
        self._outline = outline_of(data, used, labelled, weights)
        outline = dated if aside else self._outline
        self.dates = Dates([n for n, v in outline.items() if v.dtype.kind == "M"], dated, outline)
        _review_columns(self._outline, predictors, formula, spec.maps)
        self._spec, self.formula, self._predictors = spec, formula, tuple(predictors)
        self.data, self.n_rows, self._row_notes = data, n_rows, notes

        # 2. The model frame and the response.
        self._recipe = recipe = recipe.learn(data, formula.response)
        applied = _applied(data, recipe)
        self._frame, (linear_columns, *matrix_columns) = applied.frame, first(applied.columns).value
        column = learning.left_side(data, formula.response, recipe.memory)
        self._response, self._count, self._response_notes = learning.learn(
            response,
            display_name(formula.response),
            column,
            data,
            kind=spec.response,
            weighting="sampling" if dependence.columns else spec.weighting,
            calibrated=spec.scale in (None, "calibrated"),
            stepped=spec.stepped,
        )
        if spec.event:
            _require_rising(formula.response, column, data)
        self._observed = observed = learning.observe(self._response, column, data)
        self._scale = spec.scale or (1.0 if self._response.latent else "calibrated")
        if dependence.columns and self._scale != "calibrated":
            raise StaqrError(
                "cluster= and serial= need the calibrated scale, and so a continuous response. For "
                "the linear coefficients of any other fit, use fit.summary(cluster=...)."
            )

        # 3. The terms, and what they may know.
        linear, others = linear_part(linear_columns, passed)
        self._aliased = None
        if len(others) == len(passed) and not is_sharded(data):  # so that the prior is flat
            self._aliased = of_empty_cells(self._frame, linear.columns)
        if self._aliased:
            linear = replace(
                linear, columns=[c for c in linear.columns if c not in self._aliased.columns]
            )
            self._row_notes.append(
                "Some combinations of categories have no rows, so these are left out: "
                f"{listing(self._aliased.columns)}."
            )
        self._terms = terms = _terms(linear, formula, matrix_columns, others)
        read_whole = [*dict.fromkeys(map(product_name, recipe.expressions))]
        self._frame_outline = outline_of(self._frame, read_whole, labelled, weights)
        self._weighted = with_weights(self._frame, observed.case_weights)
        self._context = Context(
            unit=self._response.unit,
            linear=tuple(linear.columns),
            graphs={name: regions._graph for name, regions in spec.maps.items()},
            binary=self._response.latent,
            calibrated=self._scale == "calibrated",
            weights=None if is_sharded(data) else observed.case_weights,
            main_effects=_main_effects(formula, terms),
            names=tuple(term.name for term in terms),
            _bounded=self._response.bounded,
            _effects=_whole_effects(terms, self._frame_outline),
            _elsewhere=Elsewhere(self._frame_outline, self._weighted) if is_sharded(data) else None,
        )

    def model(self, knots: Mapping[str, int] | None = None) -> Model:
        """Let the terms learn. Curves that choose their ``knots`` take these, by name."""
        frame, outline, observed = self._frame, self._frame_outline, self._observed
        context, response, scale = self._context, self._response, self._scale
        terms, notes = [], list(self._row_notes)
        for term in self._terms:
            count = (knots or {}).get(term.name, context._knots)
            terms.append(_learned(term, outline, replace(context, _knots=count)))
        terms = completed(terms, frame, observed, response.bounded)
        for means in missing_means(terms, frame, outline, self._recipe, context):
            terms.insert(bool(context.linear), means)
            notes.append(means_note(means))
        notes += [_origin_note(term, context.names) for term in terms if term.offers().origin]
        _require_distinct_names(terms)
        rows = TrainingRows(self.data, frame, observed, working_designs(frame, terms))
        _require_scale_suits(scale, response.latent, terms)
        require_identified(terms, rows.designs, observed, self.n_rows)
        model = Model(
            formula=self._spec.formula,
            left_side=self.formula.response,
            predictors=self._predictors,
            recipe=self._recipe,
            terms=tuple(terms),
            response=response,
            training=self._training(terms, rows),
            scale=scale if isinstance(scale, str) else float(scale),
            maps=self._spec.maps,
            notes=(*notes, *self._response_notes),
            scale_prior=self._spec.scale_prior,
            dependence=self._dependence,
            aliased=self._aliased,
        )
        of_times = times.unit_notes(self._outline, model.label_columns)
        return replace(model, notes=(*model.notes, *of_times)).with_rows(rows)

    def _training(self, terms: Sequence[Term], rows: TrainingRows) -> TrainingData:
        """Return what the model keeps of the rows."""
        if not is_sharded(rows.data):
            return InMemory(rows.data, rows.observed)
        centred = [t for t in terms if t.centred and not (t.tabulated or t.offers().groups)]
        means = {term.name: later(column_means, self._weighted, term.design) for term in centred}
        places = occupied(rows.frame, terms, self._frame_outline, self._spec.maps)
        footprint, outlines = Footprint.of(rows.designs), (self._outline, self._frame_outline)
        averages = {name: answer().value for name, answer in means.items()}
        return Summarised(self.n_rows, self._count, *outlines, footprint, averages, places())


class _Applied(NamedTuple):
    frame: pd.DataFrame
    columns: list[list[str]]


@rowwise
def _applied(data: pd.DataFrame, recipe: Recipe) -> _Applied:
    return _Applied(*recipe.apply(data))


@rowwise
def _weights(data: pd.DataFrame, response: Response) -> Array | None:
    return response.weights_of(data)


def _read(
    spec: Specification, table: pd.DataFrame, response: Response, dependence: Dependence
) -> tuple[Formula, Recipe, list[str], list[str]]:
    """Return the formula and its recipe, the columns that a prediction needs, and all in use."""
    available = list(table.columns)
    named = [column for term in spec.terms if isinstance(term, Term) for column in term.columns]
    classes = [term for term in spec.terms if isinstance(term, type)]
    extras = [*response.columns, *dependence.columns]
    formula = read_formula(spec.formula, table, [*named, *extras], classes)
    recipe = formula.recipe([*named, response.offset] if response.offset else named)
    predictors = recipe.inputs(available)
    if any(formula.response in matrix.expressions for matrix in recipe.matrices):
        raise StaqrError(f"{formula.response} is the response, so it cannot also be a predictor.")
    for name in spec.maps:
        if name not in available:
            raise unknown("column in maps", name, available)
    used = [*columns_in(formula.response, available), *predictors, *extras]
    return formula, recipe, predictors, list(dict.fromkeys(used))


def _require_suits_partitions(spec: Specification, formula: Formula) -> None:
    """Refuse, before any pass over a Dask DataFrame, what needs chains on its rows."""
    terms = [request.term([INTERCEPT]) for request in formula.requests]  # any columns will do
    terms += [term for term in spec.terms if isinstance(term, Term)]
    on_rows = [term.name for term in terms if term._reads_rows]
    if on_rows or spec.scale == "estimate":
        raise StaqrError(
            "A Dask DataFrame is fitted by expectation propagation, which without the rows cannot "
            f"fit {listing(on_rows) or 'an estimated scale'}. {IN_MEMORY}"
        )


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


def _origin_note(term: Term, names: Sequence[str]) -> str:
    common, column = term.name.removesuffix(f":{term.columns[-1]}"), term.columns[-1]
    common = common if common in names else "The rest of the model"
    return (
        f"{common} is the effect at {column} = {term.offers().origin:.6g}, its mean, and "
        f"{term.name} the change for each unit of {column} from there."
    )


def _review_columns(
    data: pd.DataFrame, predictors: list[str], formula: Formula, maps: Mapping[str, Map]
) -> None:
    """Warn of columns that may not hold what was meant. Each is looked at by itself."""
    _warn_of_case(data[predictors])
    _warn_of_numbering(maps, data)
    alone = {display_name(codes[0]) for codes in formula.linear.products if len(codes) == 1}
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


def _whole_effects(terms: Sequence[Term], frame: pd.DataFrame) -> tuple[tuple[str, ...], ...]:
    """List the columns of each curve, surface or field that no number multiplies."""
    effects = []
    for term in terms:
        over = tuple((offers := term.offers()).effect_over)
        multiplied = any(
            frame[c].dtype.kind in "iuf" for c in {*term.columns} - {*over} if c in frame
        )
        inner = getattr(term, "_delegate", term)
        if over and not (multiplied or offers.groups or isinstance(inner, Interaction)):
            effects.append(over)
    return tuple(effects)


def _require_rising(left_side: str, column: pd.Series, data: pd.DataFrame) -> None:
    """Refuse a transformed time that turns a lower bound into an upper one."""
    inputs = columns_in(left_side, list(data))
    if len(inputs) == 1 and data[inputs[0]].dtype.kind in "iuf":
        times, values = data[inputs[0]].to_numpy(), column.to_numpy()
        if values[times.argmax()] < values[times.argmin()]:
            raise StaqrError(
                f"event: {display_name(left_side)} falls as {inputs[0]} rises, so a censored row "
                "would be bounded on the wrong side. Model the time, or its logarithm."
            )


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
    linear: Term, formula: Formula, matrix_columns: list[list[str]], passed: Sequence[Term]
) -> list[Term]:
    """Put the linear term first, then the formula's terms, then the user's."""
    terms, rest = [linear] if linear.columns else [], iter(matrix_columns)
    terms += [request.term(next(rest) if request.matrix else ()) for request in formula.requests]
    if not terms and not passed:
        raise StaqrError("The formula has no terms. For the quantile alone, write 'y ~ 1'.")
    _require_distinct_names([*terms, *passed])
    return [*terms, *passed]


def _require_distinct_names(terms: Sequence[Term]) -> None:
    names = Counter(["scale", *(term.name for term in terms)])
    if repeated := [name for name, count in names.items() if count > 1]:
        grouped = any(term.name in repeated and term.offers().groups for term in terms)
        cure = "Join them, or give one a copy of the grouping column." if grouped else "Keep one."
        raise StaqrError(f"More than one term is named {listing(repeated)}. {cure}")
