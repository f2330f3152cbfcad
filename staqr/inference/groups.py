"""Which groups are so many and so small that all quantiles share their effects."""

from dataclasses import dataclass

import numpy as np

from staqr.checks.tails import typical_sizes
from staqr.inference.constants import Constants
from staqr.model.formula.expression import display_name
from staqr.model.model import Model
from staqr.numerics.jit import Array


@dataclass(frozen=True)
class Sharable:
    """The positions of the ``terms`` that have such groups, and those terms' or factors' ``names``.

    Fitted at each quantile, groups bias the other terms by some ``sqrt(groups / rows in a group's
    tail)`` standard errors. A factor in the linear part is taken for groups if it has many more
    categories than each has rows. Those of the terms that are ``mixtures`` are fitted as normal
    effects, and only drawn as what they are.
    """

    terms: tuple[int, ...] = ()
    names: tuple[str, ...] = ()
    mixtures: tuple[int, ...] = ()

    @classmethod
    def of(cls, model: Model, wanted: bool, constants: Constants) -> "Sharable":
        """Find them."""
        if not wanted:
            return cls()
        names, linear = _factors(model, constants), model.terms[0]
        terms, sizes = [0] if names else [], typical_sizes(model)() if model.groups else {}
        if len(linear.flat_directions()) < model.sizes[0] or not linear.tabulated:
            terms, names = [], []
        for k, term in enumerate(model.terms):
            if term._superposable and (groups := term.offers().groups):
                count = len(groups.labels)
                small = sizes[groups.name] < max(constants.small_group, count)
                if small and count >= constants.many_groups:
                    terms.append(k)
                    names.append(groups.name)
        mixtures = tuple(k for k in terms if model.terms[k]._unmixed() is not model.terms[k])
        return cls(tuple(terms), tuple(names), mixtures)

    def unmixed(self, model: Model) -> Model:
        """Put normal effects in the place of the mixtures."""
        pairs = enumerate(model.terms)
        return model.with_terms([t._unmixed() if k in self.mixtures else t for k, t in pairs])

    def mixed(self, model: Model, original: Model) -> Model:
        """Undo that, from the ``original`` model."""
        pairs = enumerate(model.terms)
        return model.with_terms([original.terms[k] if k in self.mixtures else t for k, t in pairs])

    def marks(self, model: Model) -> Array:
        """Mark their coefficients among all."""
        marks = [np.full(size, k in self.terms) for k, size in enumerate(model.sizes)]
        if model.terms[0].tabulated:
            prefixes = tuple(f"{name}[" for name in self.names)
            marks[0] = np.array([name.startswith(prefixes) for name in model.terms[0].columns])
        return np.concatenate(marks)


def _factors(model: Model, constants: Constants) -> list[str]:
    linear, names = model.recipe.matrices[0], []
    for code, categories in (linear.levels or {}).items():
        size, count = model.training.count / len(categories), len(categories)
        alone = [product for product in linear.products if code in product] == [(code,)]
        many = count >= 2 * max(constants.many_groups, size) and () in linear.products
        if alone and many and size < constants.small_group:
            names.append(display_name(code))
    return names
