"""What a fine grid of quantiles will cost, said before any of it is spent."""

from staqr.errors import StaqrError, warn
from staqr.inference.constants import Constants
from staqr.model.model import Model
from staqr.posterior.run import Schedule
from staqr.runtime import memory

_ARRAYS_OF_ROWS = 10  # that a calibrated quantile keeps; any other keeps one
_SQUARES = 6  # matrices of quantiles by quantiles, to correlate their draws


def review_quantiles(model: Model, count: int, schedule: Schedule, constants: Constants) -> None:
    """Warn of very many quantiles, and refuse them if they cannot fit in memory."""
    if count <= constants.many_quantiles:
        return
    draws = (
        constants.independent_draws
        if schedule.draws == "auto"
        else schedule.draws * schedule.chains
    )
    n_rows = 0 if model.summary else model.n_rows
    numbers = count * draws * (1 + sum(model.sizes))
    if model.scale == "calibrated":
        numbers += count * (_ARRAYS_OF_ROWS * n_rows + _SQUARES * count)
    else:
        numbers += count * n_rows
    size, free = memory.size_text(8 * numbers), memory.available_bytes()
    cure = "Fit fewer, such as the 19 from 0.05 to 0.95, and interpolate between their predictions."
    if 8 * numbers > free:
        raise StaqrError(
            f"tau has {count:,} levels, which need at least {size}, and only "
            f"{memory.size_text(free)} are free. {cure}"
        )
    warn(
        f"tau has {count:,} levels. Each is a fit of its own, so this takes about {count:,} times "
        f"as long as one level or longer, and at least {size} of memory. {cure}"
    )
