"""Reading files of format version 1.

Its records are named after classes and their attributes, its transforms hold patsy's state, and its
group terms hold the population's mean effects, which other terms reported as their *hosts*.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from staqr.io.fits.archive import Rebuild
from staqr.model.formula.transforms import TICKS, facts
from staqr.model.means import means_note, means_term, unspanned
from staqr.model.model import Model, checked
from staqr.model.span import Span, effect_columns
from staqr.numerics.jit import Array
from staqr.posterior.draws import split
from staqr.posterior.quantile import ChainState
from staqr.posterior.run import Run
from staqr.terms.clusters import centre_and_between
from staqr.terms.contract import State
from staqr.terms.dates import is_time

_RENAMED = {
    "AdaptiveLasso": "adaptive lasso",
    "By": "varying",
    "ChainState": "chain",
    "DPM": "mixture",
    "Level": "quantile",
    "MarkovRandomField": "field",
    "PSpline": "curve",
    "RandomEffects": "random effects",
    "SSVS": "selection",
    "Tensor": "surface",
}
_CORRECTED = (
    "This fit was saved before the model of the groups' mean effects was corrected. It predicts as "
    "it did, but its effects and variances may be wrong, and new draws will differ. Fit it again, "
    "or extend it and discard the first {:,} draws."
)

Directions = Mapping[str, Mapping[str, Array]]
"""For a group term's effect, the coefficients of each other term that together reproduce it."""


class Version1:
    """Rebuilds the records of one file under the names of version 2, and then migrates its fit."""

    def __init__(self, rebuilder: Rebuild) -> None:
        self._rebuilder = rebuilder
        self._hosts: Directions = {}

    def __call__(self, name: str, fields: Mapping[str, Any]) -> Any:
        if name.startswith("custom."):
            return self._rebuilder(name, fields)
        renamed = {field.lstrip("_"): value for field, value in fields.items()}
        if name == "Model":
            self._hosts = renamed.pop("hosts")
        if name == "Recipe":
            renamed["memory"] = {code: facts(state) for code, state in renamed["memory"].items()}
        return self._rebuilder(_RENAMED.get(name, name.lower()), renamed)

    def migrated(self, model: Model, run: Run) -> tuple[Model, Run]:
        """Move the groups' mean effects into coefficients that give the same predictions."""
        if not model.groups:
            return model, run
        draws, sizes = dict(run.draws), model.sizes
        new = _with_means(model)
        directions = _directions(new)
        for term, design in zip(new.terms, new.rows.designs, strict=True):
            draws.setdefault(term.name, np.zeros((*draws["scale"].shape, design.size)))
        for groups in model.groups:
            means = np.moveaxis(draws.pop(f"{groups.name}.mean"), -1, 0)[..., None]
            for effect, mean in zip(groups.effects, means, strict=True):
                for sign, places in ((-1, self._hosts), (1, directions)):
                    for name, direction in places.get(effect, {}).items():
                        draws[name] = draws[name] + sign * mean * direction
        ranks = {term.name: k for k, term in enumerate(new.terms)}
        draws = dict(sorted(draws.items(), key=lambda pair: _rank(pair[0], ranks)))
        if any(state.coefficients.shape != (sum(sizes),) for row in run.states for state in row):
            raise ValueError("its parts do not fit together")
        states = [[_moved(state, model, new, directions) for state in row] for row in run.states]
        run = replace(run, draws=draws, states=states)
        if self._was_wrong(model):
            run.cautions = (_CORRECTED.format(run.length),)
        return new, run.diagnosed(new.terms)

    def _was_wrong(self, model: Model) -> bool:
        """Tell whether a mean effect had no flat prior, or a mixture's had no host."""
        span = Span(model.terms, model.rows.frame, shrunk=False)
        mixed = [offers.groups for term in model.terms if (offers := term.offers()).clusters]
        lost = any(e not in self._hosts for groups in mixed if groups for e in groups.effects)
        return lost or any(span.take(span.column(name)) for name in span.names)


def in_ticks(model: Model) -> Model:
    """Keep counting times in their column's resolution, which the coefficients are for."""
    units = {name: values.dt.unit for name, values in model.outline.items() if is_time(values)}
    day = np.timedelta64(1, "D")
    ticks = {name: float(day / np.timedelta64(1, unit)) for name, unit in units.items()}
    if not ticks:
        return model
    return replace(model, recipe=replace(model.recipe, memory=model.recipe.memory | {TICKS: ticks}))


def without_means(model: Model, run: Run) -> Run | None:
    """Migrate an unfinished run if its mean effects went to flat linear columns; else None."""
    flat = model.terms[0].flat_directions() if model.terms[0].tabulated else {}
    if any(effect not in flat for groups in model.groups for effect in groups.effects):
        return None
    gone = {f"{groups.name}.mean" for groups in model.groups}
    return replace(run, draws={name: run.draws[name] for name in run.draws if name not in gone})


def _rank(variable: str, ranks: Mapping[str, int]) -> int:
    return ranks.get(variable, ranks.get(variable.rpartition(".")[0], len(ranks)))


def _with_means(model: Model) -> Model:
    """Add a column for each mean effect that the other terms do not give exactly."""
    missing = unspanned(model.terms, model.rows.frame, lambda name: False)
    if not missing:
        return model
    terms, means = list(model.terms), means_term(missing, model.response.latent)
    terms.insert(terms[0].name == "linear", means)
    return replace(model, terms=tuple(terms), notes=(*model.notes, means_note(means)))


def _directions(model: Model) -> Directions:
    """Express each mean effect by a column of its name, or else by least squares."""
    places, columns = [], []
    for term in model.terms:
        units = dict(zip(term.columns, np.eye(len(term.columns)), strict=True))
        design = checked(term, term.design(model.rows.frame), len(model.rows.frame))
        for name, vector in (units if term.tabulated else term.flat_directions()).items():
            places.append((term.name, name, vector))
            columns.append(design.dot(vector))
    matrix, names = np.column_stack(columns), [name for _, name, _ in places]
    lengths = np.maximum(np.linalg.norm(matrix, axis=0), 1e-300)
    directions: dict[str, dict[str, Array]] = {}
    for effect, column in effect_columns(model.terms, model.rows.frame).items():
        amounts = np.eye(len(names))[names.index(effect)] if effect in names else None
        if amounts is None:
            amounts = np.linalg.lstsq(matrix / lengths, column)[0]
            amounts = np.where(abs(amounts) > 1e-12 * abs(amounts).max(), amounts / lengths, 0.0)
        by_term = directions[effect] = {}
        for (term_name, _, vector), amount in zip(places, amounts, strict=True):
            by_term[term_name] = by_term.get(term_name, 0.0) + amount * vector
    return directions


def _moved(state: ChainState, old: Model, new: Model, directions: Directions) -> ChainState:
    """Do to a chain what was done to its draws."""
    names = [term.name for term in old.terms]
    parts = dict(zip(names, split(old, state.coefficients.copy()), strict=True))
    states = dict(zip(names, map(dict, state.hyperparameters), strict=True))
    for term, design in zip(new.terms, new.rows.designs, strict=True):
        parts.setdefault(term.name, np.zeros(design.size))
    terms = {term.name: term for term in new.terms}
    for groups in old.groups:
        term_state = states[groups.name]
        mean = term_state.pop("mean")
        effects = parts[groups.name].reshape(-1, len(mean))
        effects -= mean
        if "locations" in term_state:
            effects[-1] += _recentred(term_state)
        for effect, amount in zip(groups.effects, mean, strict=True):
            for name, direction in directions[effect].items():
                parts[name] += amount * direction
                centring = terms[name].report(amount * direction[None], {})[1]
                for column, shift in centring.items():
                    parts["linear"][terms["linear"].columns.index(column)] -= shift[0]
    coefficients = np.concatenate([parts[name] for name in terms])
    hyperparameters = tuple(states.get(name, {}) for name in terms)
    return replace(state, coefficients=coefficients, hyperparameters=hyperparameters)


def _recentred(mixture: State) -> Array:
    """Measure the locations from the groups' average one, not the base's mean; return the shift."""
    centre, mixture["between"] = centre_and_between(mixture["locations"], mixture["labels"])
    mixture["locations"], mixture["base_mean"] = mixture["locations"] - centre, -centre
    return centre
