"""Running the sampler directly, under other constants than a fit's."""

from staqr.inference.constants import Constants as Tuning
from staqr.inference.options import Options
from staqr.inference.pipeline import infer
from staqr.posterior.run import Schedule
from staqr.sampler.constants import Constants
from staqr.sampler.driver import Resources
from tests.support import draft_of, lattice


def sampled(formula, data, draws=100, warmup=100, moves="auto", jobs=1, **constants):
    """Return two chains at the median, under an estimated scale."""
    draft = draft_of(formula, data, {"region": lattice(4)}, scale="estimate")
    schedule, resources = Schedule(draws, warmup, 2, 1, 1, moves), Resources(jobs, None, False)
    tuning = Tuning(sampler=Constants(**constants))
    return infer(draft, [0.5], Options("mcmc", schedule, resources, constants=tuning))[1]
