"""A fit as HTML: a short form for notebooks, and a whole page that needs no other file."""

import base64
import io
from collections.abc import Iterator
from html import escape
from typing import Any

import pandas as pd

from staqr.results.figures import choices
from staqr.results.figures.plotting import Plotting
from staqr.results.prediction.predictor import Predictor
from staqr.results.prediction.probability import probability_of_one
from staqr.results.tables import clustering
from staqr.results.tables.printed import (
    concerns,
    convergence_line,
    convergence_problem,
    facts,
    formatted,
)

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #222; background: #fff; max-width: 62rem;
       margin: 2rem auto; padding: 0 1rem }
h2 { border-bottom: 1px solid #ccc; margin-top: 2.2rem }
img { max-width: 100%; vertical-align: top }
table { border-collapse: collapse; display: block; overflow-x: auto; margin: .6rem 0 }
th, td { padding: .15rem .7rem; text-align: right; font-variant-numeric: tabular-nums }
tbody th, .facts td { text-align: left }
tbody th { font-weight: normal }
thead, .facts th { font-weight: 600 }
tbody tr:nth-child(odd) { background: #f5f5f5 }
summary { cursor: pointer; font-weight: 600 }
.warning { border-left: 4px solid #b33a00; background: #fdf1ea; padding: .5rem .8rem }
"""
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def fragment(fit: Plotting) -> str:
    """Show the model, its convergence and its summary."""
    return "\n".join(["<div>", *_model(fit), *_convergence(fit), *_tables(fit), "</div>"])


def page(fit: Plotting) -> str:
    """Write the report."""
    import matplotlib.pyplot as plt

    title = escape(f"Quantiles of {fit._model.outcome}")
    sections = {
        "Model": _model(fit),
        "Convergence": _traces(fit),
        "Coefficients": _coefficients(fit),
        "Effects": _effects(fit, ("curve", "surface")),
        "Maps": _effects(fit, ("map",)),
        "Groups": _groups(fit),
        "Calibration": _calibration(fit),
    }
    with plt.ioff():
        bodies = {heading: "\n".join(parts) for heading, parts in sections.items()}
    return "\n".join(
        [
            '<!doctype html><html lang="en"><head><meta charset="utf-8">',
            f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            f"<title>{title}</title><style>{_STYLE}</style></head><body><h1>{title}</h1>",
            *(f"<h2>{heading}</h2>\n{body}" for heading, body in bodies.items() if body),
            "</body></html>\n",
        ]
    )


def _model(fit: Plotting) -> Iterator[str]:
    rows = facts(fit._model, fit._run) | {"Levels": ", ".join(map(str, fit.tau))}
    cells = (f"<tr><th>{name}</th><td>{_text(text)}</td></tr>" for name, text in rows.items())
    yield f'<table class="facts">{"".join(cells)}</table>'
    yield from (f"<p>{_text(note)}</p>" for note in (*fit._model.notes, *fit._run.notes))


def _convergence(fit: Plotting) -> Iterator[str]:
    kind = ' class="warning"' if convergence_problem(fit._model, fit._run) else ""
    yield f"<p{kind}>{_text(convergence_line(fit._model, fit._run))}</p>"
    for text in (*fit._run.cautions, *concerns(fit._model, fit._run)):
        yield f'<p class="warning">{_text(text)}</p>'


def _traces(fit: Plotting) -> Iterator[str]:
    yield from _convergence(fit)
    slowest = list(fit.summary()["ess"].groupby("parameter").min().sort_values().index[:2])
    if slowest and fit._run.chained:
        plot = fit.plot_trace(slowest, tau=choices.outer_levels(fit._run))
        yield _image(plot, "Chains of the parameters that mix most slowly")


def _tables(fit: Plotting) -> Iterator[str]:
    for tau, part in fit.summary().groupby("tau"):
        table = _table(formatted(part.droplevel("tau").rename_axis(None)))
        shown = " open" if len(part) <= 25 and len(fit.tau) <= 5 else ""
        yield f"<details{shown}><summary>&tau; = {tau:g}</summary>{table}</details>"


def _coefficients(fit: Plotting) -> Iterator[str]:
    names = choices.coefficient_names(fit._model, fit._run)
    yield "<p>Posterior means with 95% intervals.</p>"
    if len(fit.tau) > 1 and names:
        yield _image(fit.plot_coefficients(), "Coefficients by level")
    if len(names) > 12:
        yield _image(fit.plot_selected(), "The clearest coefficients")
    if any(term.offers().inclusion for term in fit._model.terms):
        yield _image(fit.plot_inclusion(), "Inclusion probabilities")
    yield from _tables(fit)


def _effects(fit: Plotting, kinds: tuple[str, ...]) -> Iterator[str]:
    for name, kind in choices.drawable(fit._model).items():
        if kind in kinds:
            tau = None if kind == "curve" else choices.outer_levels(fit._run)
            yield _image(fit.plot_effect(name, tau=tau), f"The effect {name}")
            if kind == "map":
                yield _image(fit.plot_significance(name, tau=tau), f"Where {name} is not zero")


def _groups(fit: Plotting) -> Iterator[str]:
    model = fit._model
    slopes = [name for groups in model.groups for name in groups.effects]
    if set(slopes) & set(model.predictors) and not model.response.binary:
        yield _image(fit.plot_population(), "The population's quantiles")
        yield _image(fit.plot_trajectories(tau=choices.outer_levels(fit._run)), "Some individuals")
    for name, mixture in clustering.mixtures(model, fit._run).items():
        yield f"<p>The posterior of the number of clusters in {_text(name)}.</p>"
        yield _table(clustering.cluster_counts(mixture, fit._run).round(2))


def _calibration(fit: Plotting) -> Iterator[str]:
    model = fit._model
    if model.response.binary:
        observed = pd.Series(model.response.observed)
        probability = probability_of_one(Predictor.of(model, fit._run, model.frame), fit._run)
        table = observed.groupby((probability * 10).astype(int).clip(0, 9)).agg(["size", "mean"])
        table.index = [f"{k / 10:.1f} to {(k + 1) / 10:.1f}" for k in table.index]
        yield "<p>The fitted rows by predicted probability, and the share of them that is 1.</p>"
        yield _table(table.set_axis(["rows", "share"], axis=1).round(2))
        return
    yield (
        "<p>The share of the fitted rows under each quantile. These rows shaped the fit, so tails "
        "look wider here than they are on new data; cross-validation shows those.</p>"
    )
    yield _image(fit.plot_calibration(), "Shares under the quantiles")
    numeric = [name for name in model.predictors if model.data[name].dtype.kind in "iuf"]
    curves = [t.columns[0] for t in model.terms if choices.kind_of(model, [t]) == "curve"]
    for name in [name for name in dict.fromkeys(curves or numeric) if name in numeric][:3]:
        yield _image(fit.plot_calibration(along=name), f"Shares under the quantiles along {name}")


def _text(text: str) -> str:
    """Escape the user's text, and keep a notebook from reading it as mathematics."""
    return escape(text).replace("$", "<span>$</span>")


def _table(table: pd.DataFrame) -> str:
    return str(table.to_html(border=0, escape=True)).replace("$", "<span>$</span>")


def _image(plot: Any, description: str) -> str:
    import matplotlib.pyplot as plt

    figure, file = plot.figure, io.BytesIO()
    figure.savefig(file, format="png", dpi=110)
    plt.close(figure)
    source = f"data:image/png;base64,{base64.b64encode(file.getvalue()).decode()}"
    return (
        f'<img width="{80 * figure.get_figwidth():.0f}" alt="{escape(description)}" src="{source}">'
    )
