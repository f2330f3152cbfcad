"""A model with all its terms side by side, as expectation propagation works on it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from staqr.model.model import Model
from staqr.model.responses.observations import Observations
from staqr.numerics.jit import Array
from staqr.numerics.joint import JointDesign
from staqr.partitions.sharded import kept, rowwise, summed
from staqr.posterior.system import System
from staqr.propagation.constants import Constants
from staqr.terms.contract import Term


@dataclass(frozen=True, eq=False)
class JointModel:
    """A ``model``, its linear algebra, and the ``design`` ``X`` of all terms in that order."""

    model: Model
    system: System
    design: JointDesign
    constants: Constants

    @classmethod
    def of(cls, model: Model, system: System, constants: Constants | None = None) -> "JointModel":
        """Join the designs."""
        ranks, footprint = [member.ranks for member in system.members], system.footprint
        design = rowwise(JointDesign.of)(
            model.rows.designs, ranks, footprint.dense.tolist(), system.block.layout
        )
        size = 12.0 * model.n_rows * footprint.width
        return cls(model, system, kept(design, size), constants or Constants())

    def with_terms(self, terms: Sequence[Term]) -> "JointModel":
        """Return the same with other priors on the diagonal."""
        model, system = self.model.with_terms(terms), self.system.with_terms(terms)
        return replace(self, model=model, system=system)

    @property
    def observed(self) -> Observations:
        """The response in each row."""
        return self.model.rows.observed

    @property
    def least_sd(self) -> float:
        """The least standard deviation of a fit. Data without noise would take it to zero."""
        return self.constants.finest * self.model.response.unit

    @property
    def variance_limits(self) -> tuple[float, float]:
        """The variance of a row of zeros, which has none, and the most that a cavity widens one."""
        return (1e-15 * self.model.response.unit) ** 2, self.constants.most_widening


@summed
def cross_products(design: JointDesign, weights: Array) -> Array:
    """Return ``X' diag(weights) X`` as a gram."""
    return design.gram(weights)


@rowwise
def row_variances(design: JointDesign, covariance: Array) -> Array:
    """Return the diagonal of ``X S X'``, given the selected entries of the covariance ``S``."""
    return design.variances(covariance)


@rowwise
def residual_after(residual: Array, design: JointDesign, step: Array) -> Array:
    """Return ``residual - X step``."""
    result: Array = residual - design.product(step)
    return result
