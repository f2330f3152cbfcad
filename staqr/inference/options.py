"""How a fit is to be computed, as opposed to which model it is of."""

from dataclasses import dataclass, field

from staqr.inference.constants import Constants
from staqr.posterior.run import Schedule
from staqr.sampler.driver import Keeper, Resources


@dataclass(frozen=True, eq=False)
class Options:
    """The ``method`` is "ep", "mcmc", or "auto" for a choice at each quantile.

    With ``usual_warmup``, chains that start within the posterior may shorten the schedule's.
    """

    method: str
    schedule: Schedule
    resources: Resources
    keeper: Keeper | None = None
    usual_warmup: bool = False
    constants: Constants = field(default_factory=Constants)
