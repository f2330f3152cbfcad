"""The effect of one term, or of a sum of terms of the same column."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import sparse

from staqr.errors import StaqrError
from staqr.model.formula.syntax import pieces
from staqr.model.model import Model, checked
from staqr.numerics.design import Design
from staqr.numerics.jit import Array
from staqr.posterior.run import Run
from staqr.results.prediction.predictor import Predictor
from staqr.terms.contract import INTERCEPT, Term
from staqr.terms.dates import like


def find_terms(model: Model, names: str) -> list[Term]:
    """Look up ``"s(x)"`` or ``"mrf(r) + re(r)"``. A group term goes last."""
    if not isinstance(names, str):
        raise StaqrError("Name a term as text, such as 's(x)' or 'mrf(r) + re(r)'.")
    whole = any(term.name == names for term in model.terms)
    terms = [model.term(name) for name in ([names] if whole else pieces(names, "+"))]
    for term in terms:
        if term.tabulated:
            raise StaqrError(f"{term.name} has a coefficient for each column: see fit.summary().")
        if list(term.columns) != list(terms[0].columns):
            raise StaqrError(f"{term.name} and {terms[0].name} are not effects of the same column.")
    return sorted(terms, key=lambda term: term.offers().groups is not None)


def point_column(name: str) -> str:
    """Name a covariate in an effect's table, whose own columns it must not replace."""
    return f"{name}_" if name in ("tau", "mean", "lower", "upper") else name


def effect_table(
    model: Model, run: Run, terms: Sequence[Term], probability: float, simultaneous: bool = False
) -> pd.DataFrame:
    """Evaluate the sum of terms on the first one's grid: a row for each tau and point."""
    grid = terms[0].grid(shown := model.frame_outline)
    designs, draws = [], []
    for term in terms:
        draws.append(coefficients := run.draws[term.name])
        groups = term.offers().groups
        if groups and tuple(groups.effects) != (INTERCEPT,):  # its grid lists its coefficients
            designs.append(Design.of(sparse.eye_array(len(grid))))
            continue
        designs.append(checked(term, term.design(grid), len(grid)))
        if groups:  # a region without rows is a new one
            new = run.draws[f"{term.name}.new"]
            designs.append(Design.of(1.0 * ~groups.is_known(grid)[:, None]))
            draws.append(new - new.mean(axis=(0, 1)))
        elif term.centred:
            designs.append(Design.of(-np.ones((len(grid), 1))))
            draws.append((coefficients @ _column_means(model, term))[..., None])
    predictor = Predictor(designs, draws)
    band = predictor.simultaneous_bounds if simultaneous else predictor.bounds
    lower, upper = band(probability)
    measured = [n for n in grid if n in shown and grid[n].dtype.kind == "f"]
    points = grid.assign(**{n: like(grid[n], shown[n]) for n in measured})
    for name in model.maps.keys() & {*grid}:  # a map's file may have as text what are numbers here
        numbers = pd.to_numeric(grid[name], errors="coerce")
        if (
            shown[name].dtype.kind in "iuf"
            and numbers.notna().all()
            and grid[name].dtype.kind == "O"
        ):
            points[name] = numbers
    return band_table(points, run.taus, mean=predictor.mean(), lower=lower, upper=upper)


def band_table(points: pd.DataFrame, taus: pd.Index, **bands: Array) -> pd.DataFrame:
    """Lay out arrays of (point, tau) as columns, with a row for each tau and point."""
    table = pd.concat([points.rename(columns=point_column)] * len(taus), ignore_index=True)
    table.insert(0, "tau", taus.repeat(len(points)))
    return table.assign(**{name: values.T.ravel() for name, values in bands.items()})


def _column_means(model: Model, term: Term) -> Array:
    if model.summary is not None:
        return model.summary.means[term.name]
    design = checked(term, term.design(model.rows.frame), model.n_rows)
    return design.column_means(model.rows.observed.case_weights)
