"""Running the sampler directly, under other constants than a fit's."""

import numpy as np

from staqr.io.maps.reading import read_maps
from staqr.model.build import Specification, build_model
from staqr.posterior.level import Level
from staqr.posterior.run import Schedule
from staqr.sampler.constants import Constants
from staqr.sampler.driver import Resources, sample
from tests.support import lattice


def sampled(formula, data, draws=100, warmup=100, moves="auto", jobs=1, **constants):
    """Return two chains at the median, under an estimated scale."""
    model = build_model(
        Specification(formula, read_maps({"region": lattice(4)}), scale="estimate"), data
    )
    level = Level(0.5, np.ones(len(data)), None, model.response.vague_scale_prior)
    schedule, resources = Schedule(draws, warmup, 2, 1, 1, moves), Resources(jobs, None, False)
    return sample(model, [level], schedule, resources, constants=Constants(**constants))
