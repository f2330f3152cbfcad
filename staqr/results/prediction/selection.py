"""A model's terms as its formula names them, and the coefficients that each of them has."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from staqr.errors import StaqrError, unknown
from staqr.model.formula.expression import display_name
from staqr.model.model import Model
from staqr.numerics.jit import Array
from staqr.terms.contract import Term


class Named(NamedTuple):
    """Some of the coefficients of a ``term``, which are ``marked``; or all, if that is None."""

    term: Term
    marked: Array | None


def formula_terms(model: Model) -> dict[str, Named]:
    """Name each factor, product and number of the linear part by itself, and other terms whole."""
    products = [[*map(display_name, p)] for m in model.recipe.matrices for p in m.products if p]
    patterns = {
        ":".join(product): re.compile(":".join(rf"{re.escape(name)}(\[.*\])?" for name in product))
        for product in sorted(products, key=len, reverse=True)
    }
    named = {}
    for term in model.terms:
        if not term.tabulated:
            named[term.name] = Named(term, None)
            continue
        owners = [next((n for n, p in patterns.items() if p.fullmatch(c)), c) for c in term.columns]
        named |= {name: Named(term, np.array(owners) == name) for name in owners}
    return named


def chosen_terms(model: Model, names: str | Sequence[str]) -> list[Named]:
    """Look up one name or several, whatever their spaces."""
    known = {term.name: Named(term, None) for term in model.terms} | formula_terms(model)
    by_letters = {name.replace(" ", ""): part for name, part in known.items()}
    names = [names] if isinstance(names, str) else names
    if not (isinstance(names, Sequence) and all(isinstance(name, str) for name in names)):
        raise StaqrError("Name a term as text, such as 'mrf(district)', or several in a list.")
    for name in names:
        if name.replace(" ", "") not in by_letters:
            raise unknown("term", name, known)
    return [by_letters[name.replace(" ", "")] for name in names]


def without(draws: Array, term: str, excluded: Sequence[Named]) -> Array:
    """Return a term's draws with zeros for its coefficients that are ``excluded``."""
    for part in excluded:
        if part.term.name == term:
            draws = draws * (0.0 if part.marked is None else ~part.marked)
    return draws
