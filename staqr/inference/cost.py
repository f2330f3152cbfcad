"""What a fine grid of quantiles will cost, said before any of it is spent."""

from staqr.errors import StaqrError, warn
from staqr.model.model import Model
from staqr.posterior.run import Schedule
from staqr.runtime import memory

_MANY_LEVELS = 200
_FEWEST_AUTO_DRAWS = 1000  # over all chains
_ARRAYS_OF_ROWS = 10  # that a calibrated level keeps; any other keeps one
_SQUARES = 6  # matrices of levels by levels, to correlate their draws


def review_levels(model: Model, count: int, schedule: Schedule) -> None:
    """Warn of very many levels, and refuse them if they cannot fit in memory."""
    if count <= _MANY_LEVELS:
        return
    draws = _FEWEST_AUTO_DRAWS if schedule.draws == "auto" else schedule.draws * schedule.chains
    numbers = count * draws * (1 + sum(model.sizes))
    if model.scale == "calibrated":
        numbers += count * (_ARRAYS_OF_ROWS * len(model.data) + _SQUARES * count)
    else:
        numbers += count * len(model.data)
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
