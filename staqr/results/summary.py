"""The summary table and the printed fit."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy.special import ndtri

from staqr.errors import counted, listing, require_positive
from staqr.model.model import Model
from staqr.numerics.diagnostics import FEWEST_DRAWS
from staqr.numerics.jit import Array
from staqr.results.labels import parameter_names, variable_axes
from staqr.sampler.convergence import LEAST_ESS, MOST_RHAT
from staqr.sampler.run import Run


def tails(level: float) -> list[float]:
    """Return the probabilities at the ends of a central interval."""
    level = require_positive("level", level, below=1)
    return [(1 - level) / 2, (1 + level) / 2]


def tabulated_draws(model: Model, run: Run) -> Iterator[tuple[str, list[str], Array]]:
    """Yield the summary's variables: name, parameters, draws as (chain, draw, tau, parameter)."""
    axes = variable_axes(model, run)
    coefficients = {term.name: term.tabulated for term in model.terms}
    for name in sorted(run.diagnoses, key=lambda name: name not in coefficients):
        if coefficients.get(name, True):
            values = run.draws[name].reshape(*run.draws[name].shape[:3], -1)
            yield name, parameter_names(model, name, axes[name], range(values.shape[3])), values


def summary_table(model: Model, run: Run, level: float) -> pd.DataFrame:
    """Tabulate the coefficients that stand alone, and all hyperparameters."""
    probabilities, names, parts = tails(level), [], []
    for name, parameters, values in tabulated_draws(model, run):
        pooled = values.reshape(-1, *values.shape[2:]).astype(np.float64, copy=False)
        spread = pooled.std(axis=0, ddof=int(len(pooled) > 1))
        lower, upper = np.quantile(pooled, probabilities, axis=0)
        ess, rhat = run.diagnoses[name].ess, run.diagnoses[name].rhat
        parts.append(np.stack([pooled.mean(axis=0), spread, lower, upper, ess, rhat], axis=-1))
        names += parameters
    taus = [level.tau for level in run.levels]
    return pd.DataFrame(
        np.concatenate([np.empty((len(taus), 0, 6)), *parts], axis=1).reshape(-1, 6),
        index=pd.MultiIndex.from_product([taus, names], names=["tau", "parameter"]),
        columns=["mean", "sd", "lower", "upper", "ess", "rhat"],
    )


def with_normal_interval(
    table: pd.DataFrame, prefix: str, errors: Array, level: float
) -> pd.DataFrame:
    """Add an interval around each coefficient's mean. Hyperparameters, which follow, get NaN."""
    padded = np.full((len(errors), len(table) // len(errors)), np.nan)
    padded[:, : errors.shape[1]] = errors
    reach = ndtri(tails(level)[1]) * padded.ravel()
    ends = {f"{prefix}_lower": table["mean"] - reach, f"{prefix}_upper": table["mean"] + reach}
    return table.assign(**ends)


def convergence_problem(model: Model, run: Run) -> str | None:
    """Name the parameters that have not converged, worst first; None if all have."""
    levels = zip(run.levels, run.states, strict=True)
    if astray := [
        v.tau for v, states in levels if not states and v.surrogate and not v.surrogate.converged
    ]:
        return (
            f"Expectation propagation did not come to rest at tau = {listing(astray)}. "
            "Use method='auto' or 'mcmc'."
        )
    if run.chained and run.length < FEWEST_DRAWS:
        return f"ESS and R-hat are NaN because they need {FEWEST_DRAWS} draws a chain."
    failed = {name: own for name, own in run.diagnoses.items() if own.awaited and own.failed.any()}
    if not failed:
        return None
    axes, failures = variable_axes(model, run), []
    for name, diagnosis in failed.items():
        taus, places = np.nonzero(diagnosis.failed)
        names = parameter_names(model, name, axes[name], diagnosis.positions[places])
        for k, (level, place) in enumerate(zip(taus, places, strict=True)):
            ess, rhat = diagnosis.ess[level, place], diagnosis.rhat[level, place]
            where = f"{names[k % len(names)]} at tau {run.levels[level].tau:g}"
            failures.append((ess, f"{where} (ESS {ess:.0f}, R-hat {rhat:.3f})"))
    return (
        f"{counted(len(failures), 'parameter')} did not reach an ESS of {LEAST_ESS} and an R-hat "
        f"of {MOST_RHAT} in {run.length:,} draws a chain: "
        f"{listing((text for _, text in sorted(failures)), 5)}. Add draws with fit.extend(draws)."
    )


def concerns(model: Model, run: Run) -> list[str]:
    """Collect what the terms have to say about their own draws."""
    found: list[str] = []
    for term in model.terms:
        prefix = f"{term.name}."
        own = {n.removeprefix(prefix): v for n, v in run.draws.items() if n.startswith(prefix)}
        found += term.review(own)
    return found


def convergence_line(model: Model, run: Run) -> str:
    """Say in one sentence whether the chains converged."""
    if problem := convergence_problem(model, run):
        return f"Not converged: {problem}"
    if not run.chained:
        return "Converged: the draws are independent."
    awaited = [own for own in run.diagnoses.values() if own.awaited]
    ess, rhat = min(own.ess.min() for own in awaited), max(own.rhat.max() for own in awaited)
    slow = [
        f"{name} (ESS {own.ess.min():.0f})"
        for name, own in run.diagnoses.items()
        if own.failed.any()
    ]
    rough = f" Not waited for, and so only rough: {listing(slow)}." if slow else ""
    return f"Converged: smallest ESS {ess:,.0f}, largest R-hat {rhat:.3f}.{rough}"


def facts(model: Model, run: Run) -> dict[str, str]:
    """Describe the model and the run."""
    schedule, names = run.schedule, {"calibrated": "calibrated", "estimate": "estimated"}
    draws, by_method = f"{schedule.chains * run.length:,} independent", []
    if run.chained:
        thins, warmup = run.thins[run.chained], run.warmups[run.chained].min()
        thins = thins[:1] if np.ptp(thins) == 0 else thins
        draws = f"{counted(schedule.chains, 'chain')} of {run.length:,}"
        draws += f" after {warmup:,} sweeps of warm-up"
        draws += f", thinned by {'/'.join(map(str, thins))}" if thins.max() > 1 else ""
    for method, own in run.methods.groupby(run.methods):
        where = f" at tau {listing(own.index, 20)}" if len(own) < len(run.levels) else ""
        by_method.append({"ep": "expectation propagation (EP)", "mcmc": "MCMC"}[method] + where)
    return {
        "Formula": model.formula,
        "Rows": f"{len(model.data):,}",
        "Terms": ", ".join(f"{t.name} [{run.draws[t.name].shape[3]:,}]" for t in model.terms),
        "Scale": names.get(str(model.scale)) or f"fixed at {model.scale:g}",
        "Method": "; ".join(by_method),
        "Draws": f"{draws}, seed {schedule.seed}",
    }


def formatted(table: pd.DataFrame) -> pd.DataFrame:
    """Round a summary for reading."""
    formats = {"ess": "{:.0f}", "rhat": "{:.3f}"}
    texts = table.apply(lambda column: column.map(formats.get(column.name, "{:.4g}").format))
    return texts.mask(table.isna(), "")


def describe(model: Model, run: Run, table: pd.DataFrame) -> str:
    """Write the printed fit."""
    lines = ["Bayesian quantile regression"]
    lines += [f"{name + ':':<10}{text}" for name, text in facts(model, run).items()]
    lines += [
        *model.notes,
        *run.notes,
        *run.cautions,
        *concerns(model, run),
        convergence_line(model, run),
    ]
    for tau, part in table.groupby("tau"):
        rows = formatted(part.droplevel("tau").rename_axis(None))
        lines += ["", f"tau = {tau:g}", rows.to_string(max_rows=60)]
    return "\n".join(lines)
