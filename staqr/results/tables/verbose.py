"""Lines that show a chain's coefficients while it runs, as MCMCpack's ``verbose`` does."""

from staqr.model.model import Model
from staqr.posterior.run import Run


class Verbose:
    """Prints the first chain of each quantile at ``every`` so many sweeps. It keeps nothing."""

    def __init__(self, every: int) -> None:
        self.every, self._shown = every, dict[int, int]()

    def attach(self, model: Model) -> None:
        self.model = model

    def restore(self, run: Run) -> Run:
        return run

    def keep(self, run: Run, *, finished: bool = False) -> None:
        for k, fit in enumerate(run.fits):
            warmup, thin, made = int(run.warmups[k]), int(run.thins[k]), run.states[k][0].sweeps
            for sweep in range(self._shown.get(k, 0) + self.every, made + 1, self.every):
                kept, self._shown[k] = (sweep - warmup) // thin, sweep
                values = self._coefficients(run, kept - 1, k) if kept > 0 else "burn-in"
                total = warmup + run.length * thin
                print(f"tau {fit.tau:g}, sweep {sweep:,} of {total:,}: {values}", flush=True)

    def _coefficients(self, run: Run, draw: int, position: int) -> str:
        terms = self.model.terms
        names = [name for term in terms for name in term.columns]
        values = [value for term in terms for value in run.draws[term.name][0, draw, position]]
        return ", ".join(f"{name} {value:.4g}" for name, value in zip(names, values, strict=True))
