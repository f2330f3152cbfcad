"""Building a model from what the user gave."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import pandas as pd

from staqr.errors import StaqrError, counted, listing, require_choice, require_positive, unknown
from staqr.model.expression import columns_in, display_name
from staqr.model.formula import Formula, read_formula
from staqr.model.frame import Recipe, describe_missing, select
from staqr.model.identifiability import require_identified
from staqr.model.maps import Map
from staqr.model.matrix import one_column
from staqr.model.model import Model
from staqr.model.population import find_hosts
from staqr.model.response import read_response
from staqr.model.syntax import quote
from staqr.terms import Context, Linear, Term


@dataclass(frozen=True)
class Specification:
    """The arguments of ``staqr.fit`` that define the model, apart from the table."""

    formula: str
    maps: Mapping[str, Map] = field(default_factory=dict)
    terms: Sequence[Term] = ()
    missing: str = "drop"
    response: str = "auto"
    scale: float | str | None = None

    def __post_init__(self) -> None:
        require_choice("missing", self.missing, ["drop", "raise"])
        require_choice("response", self.response, ["auto", "continuous", "binary"])
        if not isinstance(self.scale, str | None) or self.scale not in (
            None,
            "calibrated",
            "estimate",
        ):
            require_positive("scale, unless 'calibrated' or 'estimate',", self.scale)
        if not isinstance(self.terms, list | tuple) or not all(
            isinstance(term, Term) for term in self.terms
        ):
            raise StaqrError("terms must be a list of instances of staqr.terms.Term.")


def build_model(spec: Specification, table: pd.DataFrame) -> Model:
    """Check the specification against the table, and let each term learn from it."""
    available = list(table.columns)
    named = [column for term in spec.terms for column in term.columns]
    formula = read_formula(spec.formula, available, named)
    expressions = [code for request in formula.requests for code in request.expressions]
    matrices = [formula.linear, *(r.matrix for r in formula.requests if r.matrix)]
    recipe = Recipe((*expressions, *map(quote, named)), tuple(matrices), {})
    predictors = recipe.inputs(available)
    outcomes = columns_in(formula.response, available)
    if any(formula.response in matrix.expressions for matrix in matrices):
        raise StaqrError(f"{formula.response} is the response, so it cannot also be a predictor.")
    for name in spec.maps:
        if name not in available:
            raise unknown("column in maps", name, available)

    data, notes = _complete_rows(table, list(dict.fromkeys(outcomes + predictors)), spec.missing)
    recipe = recipe.learn(data)
    frame, matrix_columns = recipe.apply(data)
    outcome = display_name(formula.response)
    column = one_column(formula.response, data, recipe.memory)
    response = read_response(outcome, column, spec.response)
    if response.binary:
        zero, one = response.labels
        notes.append(f"The response is binary: {outcome} = {one} counts as 1, and {zero} as 0.")

    terms = _terms(formula, matrix_columns, spec.terms)
    linear = terms[0].columns if isinstance(terms[0], Linear) else ()
    graphs = {column: regions._graph for column, regions in spec.maps.items()}
    scale = spec.scale or (1.0 if response.binary else "calibrated")
    context = Context(response.unit, tuple(linear), graphs, response.binary, scale == "calibrated")
    terms = [term.learn(frame, context) for term in terms]
    model = Model(
        formula=spec.formula,
        left_side=formula.response,
        data=data,
        predictors=tuple(predictors),
        recipe=recipe,
        terms=tuple(terms),
        response=response,
        scale=scale if isinstance(scale, str) else float(scale),
        maps=spec.maps,
        hosts=find_hosts(terms, frame),
        notes=tuple(notes),
    )
    vars(model)["frame"] = frame  # fill the cache
    require_identified(model.terms, model.designs, response)
    if response.binary and scale == "calibrated":
        raise StaqrError("A binary response has no residuals to calibrate with. Leave out scale=.")
    if response.binary and scale == "estimate" and any(term.flat_directions() for term in terms):
        raise StaqrError(
            "A binary response cannot tell the scale from the size of the coefficients. Leave the "
            "scale fixed, or give every coefficient a proper prior."
        )
    return model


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


def _terms(formula: Formula, matrix_columns: list[list[str]], given: Sequence[Term]) -> list[Term]:
    """Put the linear term first, then the formula's terms, then the user's."""
    linears = [term for term in given if isinstance(term, Linear)] or [Linear()]
    if len(linears) > 1:
        raise StaqrError("terms can hold one Linear, which sets the prior of all linear columns.")
    columns = tuple(dict.fromkeys([*matrix_columns[0], *linears[0].columns]))
    terms: list[Term] = [replace(linears[0], columns=columns)] if columns else []
    rest = iter(matrix_columns[1:])
    terms += [request.term(next(rest) if request.matrix else ()) for request in formula.requests]
    terms += [term for term in given if not isinstance(term, Linear)]
    if not terms:
        raise StaqrError("The formula has no terms. For the quantile alone, write 'y ~ 1'.")
    names = Counter(["scale", *(term.name for term in terms)])
    if repeated := [name for name, count in names.items() if count > 1]:
        raise StaqrError(f"More than one term is named {listing(repeated)}. Keep one of them.")
    return terms
