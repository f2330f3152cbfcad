"""What a fit will cost, said before any of it is spent."""

from dataclasses import replace

from staqr.errors import StaqrError, warn
from staqr.inference.constants import Constants
from staqr.model.model import Model
from staqr.posterior.run import Schedule
from staqr.posterior.system import System
from staqr.runtime import memory
from staqr.runtime.progress import Progress

_ARRAYS_OF_ROWS = 10  # that a calibrated quantile keeps; any other keeps one
_SQUARES = 6  # matrices of quantiles by quantiles, to correlate their draws
_STEPS = 10, 35  # factorisations and passes of a start or a linear quantile; with variances
_ROW_SECONDS = 5e-8, 1e-9  # in one pass, for a row and for each pair of its entries


class Pace:
    """Counts the quantiles as they are done; or, if they will take long, the factorisations."""

    def __init__(self, bar: Progress, n_quantiles: int) -> None:
        self._bar, self._n_quantiles, self._slow = bar, n_quantiles, False

    def watched(self, system: System, model: Model) -> System:
        """Say if this system makes the fit slow, and return a copy that reports its progress."""
        a_pass = model.n_rows * (_ROW_SECONDS[0] + _ROW_SECONDS[1] * system.footprint.width**2)
        steps = _STEPS[0] + self._n_quantiles * _STEPS[any(t.variances for t in model.terms)]
        seconds = steps * (system.block.layout.seconds + a_pass)
        if not self._slow and self._bar.announce(seconds):
            self._slow = True
            self._bar.count("factorisations")
        return replace(system, tick=self._bar.update) if self._slow else system

    def quantile_done(self) -> None:
        """Count one."""
        if not self._slow:
            self._bar.update()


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
