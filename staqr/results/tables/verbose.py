"""Lines that show a chain's coefficients while it runs, as MCMCpack's ``verbose`` does."""

from dataclasses import dataclass, field

from staqr.model.model import Model
from staqr.posterior.run import Run


@dataclass
class Verbose:
    """Prints the first chain of each level at ``every`` so many sweeps. It keeps nothing."""

    model: Model
    every: int
    _shown: dict[int, int] = field(default_factory=dict)

    def restore(self, run: Run) -> Run:
        return run

    def keep(self, run: Run, *, finished: bool = False) -> None:
        for k, level in enumerate(run.levels):
            warmup, thin, made = int(run.warmups[k]), int(run.thins[k]), run.states[k][0].sweeps
            for sweep in range(self._shown.get(k, 0) + self.every, made + 1, self.every):
                kept, self._shown[k] = (sweep - warmup) // thin, sweep
                values = self._coefficients(run, kept - 1, k) if kept > 0 else "burn-in"
                total = warmup + run.length * thin
                print(f"tau {level.tau:g}, sweep {sweep:,} of {total:,}: {values}", flush=True)

    def _coefficients(self, run: Run, draw: int, position: int) -> str:
        return ", ".join(
            f"{name} {value:.4g}"
            for term in self.model.terms
            for name, value in zip(
                term.columns, run.draws[term.name][0, draw, position], strict=True
            )
        )
