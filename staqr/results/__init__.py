"""What a fit offers: tables, predictions and effects."""

from typing import Any


def restore_fit(packed: tuple[Any, ...], jobs: int | None, progress: bool) -> Any:
    """Unpickle a fit. Pickles call this by name, so its module, name and arguments must stay."""
    from staqr.io.fits import pickling
    from staqr.results.fit import Fit
    from staqr.sampler.driver import Resources

    model, run, adjusted = pickling.loads(*packed)
    return Fit(model, run, Resources(jobs, None, progress), adjusted)
