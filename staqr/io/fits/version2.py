"""Reading the records of format versions 1 and 2 that version 3 has replaced.

Those versions had one record for the response and its rows, and used empty arrays where the rows
lay elsewhere. A fit in memory kept each row's weights, where version 3 has their cross-products.
"""

from dataclasses import replace
from types import SimpleNamespace as Record
from typing import Any

import numpy as np

from staqr.io.fits.archive import Rebuild
from staqr.model.model import Model
from staqr.model.responses.base import Response
from staqr.model.responses.binary import Binary
from staqr.model.responses.learning import declared
from staqr.model.responses.observations import Observations
from staqr.model.training import InMemory, Summarised, TrainingData
from staqr.posterior.likelihood import WorkingLikelihood
from staqr.posterior.prior import Prior
from staqr.posterior.quantile import Approximation, Cavities, Profile, QuantileFit, Sandwich
from staqr.posterior.run import RecordedChecks, Run, Whitening
from staqr.posterior.system import System
from staqr.propagation.joint import JointModel

# The replaced records, with the fields that version 1 lacks.
_REPLACED: dict[str, dict[str, Any]] = {
    "model": {"outline": None},
    "outline": {},
    "response": {"sampling": False},
    "extras": {},
    "run": {"notes": (), "cautions": ()},
    "quantile": {"working_tau": None, "surrogate": None, "sandwich": None, "sums": None},
    "surrogate": {},
    "sandwich": {},
    "sums": {},
}


def rebuilding(rebuilder: Rebuild) -> Rebuild:
    """Leave the replaced records as plain ones, for the functions below to take."""
    return lambda name, fields: (
        Record(**_REPLACED[name] | dict(fields)) if name in _REPLACED else rebuilder(name, fields)
    )


def model_of(old: Record) -> Model:
    """Migrate a model."""
    rows, outline = old.response, old.outline
    training: TrainingData
    if outline is None:
        parts = rows.values, rows.sides, rows.weights, rows.offset, rows.limits, rows.sampling
        training = InMemory(old.data, Observations(*parts))
    else:
        tables = outline.data, outline.frame, outline.footprint, outline.means, outline.occupied
        training = Summarised(outline.rows, outline.count, *tables)
    same = "formula", "left_side", "predictors", "recipe", "terms", "scale", "maps", "notes"
    fields = {name: getattr(old, name) for name in same}
    return Model(**fields, response=_response(old), training=training)


def run_of(old: Record, model: Model, outline: Record | None) -> Run:
    """Migrate a run of a model, which had this ``outline`` if its rows lay elsewhere."""
    joint = system = None
    if old.levels[0].surrogate:
        system = System.of(model, old.schedule.cholesky)
        joint = None if outline else JointModel.of(model, system)
    fits = []
    for fit, states in zip(old.levels, old.states, strict=True):
        likelihood = None if outline else _likelihood(fit, model)
        sums = _sums(fit, joint) if joint else fit.sums
        approximation = _approximation(fit, sums, system) if system else None
        sandwich = None
        if robust := fit.sandwich:
            shift = 0 * robust.centre if robust.shift is None else robust.shift
            weights = None if outline else robust.meat
            sandwich = Sandwich(sums.bread, sums.meat, shift, robust.scores, weights)
        method: Any = "mcmc" if states else "ep"
        fits.append(QuantileFit(fit.tau, method, likelihood, approximation, sandwich=sandwich))
    sandwiches = [fit.sandwich for fit in old.levels if fit.sandwich]
    return Run(
        *(old.schedule, tuple(fits), old.states, old.draws, old.warmups, old.thins),
        *(old.diagnoses, old.notes, old.cautions),
        whitenings=tuple(Whitening(old.centre, old.spreads, old.held) for old in sandwiches),
        atoms=outline.heaps if outline else (),
        recorded=RecordedChecks(**outline.left_out) if outline else None,
    )


def chains_of(old: Record, model: Model) -> Run:
    """Migrate what a checkpoint needs of its run."""
    fits = tuple(QuantileFit(fit.tau, "mcmc", _likelihood(fit, model)) for fit in old.levels)
    return Run(old.schedule, fits, old.states, old.draws, old.warmups, old.thins)


def _likelihood(fit: Record, model: Model) -> WorkingLikelihood:
    """Migrate one quantile's likelihood."""
    working_tau = fit.tau if fit.working_tau is None else fit.working_tau
    taus = np.ones(len(fit.rates)) * working_tau
    scale, prior = (fit.scale, None) if fit.scale else (model.response.unit, fit.scale_prior)
    observed = model.rows.observed
    return WorkingLikelihood(model.response, observed, fit.tau, scale, taus, fit.rates, prior)


def _response(old: Record) -> Response:
    rows, extras, factor = old.response, old.extras, None
    if rows.sampling:  # where the rows are gone, it only matters that there is a factor
        factor = 1.0 if old.outline else float(rows.weights[0] / old.data[extras.weights].iloc[0])
    response = declared(extras.weights, extras.offset, extras.censored)
    if rows.labels:  # whose probabilities were in steps, and stay so
        response = Binary(
            weights=extras.weights, offset=extras.offset, labels=rows.labels, in_steps=True
        )
    return replace(response, unit=rows.unit, sampling_factor=factor)


def _sums(fit: Record, joint: JointModel) -> Record:
    """Compute what a fit without rows had saved."""
    sites, system, design = fit.surrogate, joint.system, joint.design
    copied = joint.observed.copied
    weights = {"gram": copied(sites.weights)}
    if fit.sandwich:
        weights |= {"bread": fit.sandwich.bread, "meat": fit.sandwich.meat}
    if any(row.shape != (design.rows,) for row in [sites.slopes, *weights.values()]):
        raise ValueError("its parts do not fit together")  # which a kernel would take on trust
    matrices = {name: system.as_matrix(design.gram(row)) for name, row in weights.items()}
    score = system.in_model_order(design.totals(copied(sites.slopes)))
    return Record(centre=sites.mean, score=score, **matrices)


def _approximation(fit: Record, sums: Record, system: System) -> Approximation:
    old = fit.surrogate
    mode = Prior(system, old.states, old.stand_ins).start
    profiles = tuple(Profile(np.arange(len(mode)), table) for table in old.ridges)
    cavities = None if fit.sums else Cavities(old.weights, old.slopes, old.left_out, old.variance)
    return Approximation(
        *(fit.scale, sums.centre, sums.gram, sums.score, old.mean, old.states, mode),
        *(profiles, np.zeros((0, len(mode))), old.converged, old.stand_ins, cavities),
    )
