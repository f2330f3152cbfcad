"""From a model to its draws, for every scale, method and place of the rows."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from staqr.calibration.atoms import pinned
from staqr.calibration.clusters import Meat
from staqr.calibration.sandwich import sandwich
from staqr.calibration.scale import CalibratedSolution
from staqr.checks import wording
from staqr.checks.censoring import runaways
from staqr.errors import StaqrError, warn
from staqr.inference import method
from staqr.inference.cost import Pace, review_quantiles
from staqr.inference.drawing import draw
from staqr.inference.groundwork import Groundwork
from staqr.inference.options import Options
from staqr.model.build import Draft
from staqr.model.model import Model
from staqr.numerics.jit import Array
from staqr.partitions.sharded import summed, together
from staqr.posterior.likelihood import WorkingLikelihood
from staqr.posterior.quantile import Cause, Finding, QuantileFit
from staqr.posterior.run import Run
from staqr.propagation.solution import approximate
from staqr.runtime.progress import Progress
from staqr.runtime.workers import one_blas_thread


def infer(draft: Draft, taus: Sequence[float], options: Options) -> tuple[Model, Run]:
    """Fit each quantile by itself, tie the fits together, and draw from them."""
    model = draft.model()
    options = replace(options, method=method.within_reach(model, options.method))
    review_quantiles(model, len(taus), options.schedule, options.constants)
    shown = options.resources.progress and not model.summary  # which counts its passes instead
    try:
        with one_blas_thread:
            with Progress("levels", len(taus), shown) as bar:
                pace = Pace(bar, len(taus))
                groundwork = Groundwork.of(draft, model, len(taus), options, pace)
                model = groundwork.model if groundwork else model
                if options.keeper:
                    options.keeper.attach(model)
                calls = [partial(fit_quantile, model, tau, groundwork, pace) for tau in taus]
                fits = couple(together(model.rows.data, calls))
            cautions = wording.cautions(model, fits)
            for text in cautions:
                warn(text)
            run = draw(model, fits, groundwork, options)
    except np.linalg.LinAlgError as error:
        raise StaqrError(
            "The data all but fail to determine some coefficients, so the fit is singular. Look "
            "for terms that nearly repeat each other, and transform any column with far values."
        ) from error
    late = [text for text in wording.cautions(model, run.fits) if text not in cautions]
    for text in late:
        warn(text)
    cautions, fits = (*cautions, *late), list(run.fits)
    notes = wording.reasons_for_chains(fits) if groundwork and options.method == "auto" else ()
    if groundwork:
        notes += wording.of_circumstances(model, groundwork.ways, groundwork.shared_names)
        run = replace(run, atoms=groundwork.ties.atoms, support=groundwork.ties.support)
    return model, _with_runaways(model, replace(run, notes=notes, cautions=cautions))


def _with_runaways(model: Model, run: Run) -> Run:
    """Add the one check that needs the draws."""
    pairs = list(zip(run.fits, runaways(model, run), strict=True))
    texts = wording.sentences(model, ((late, fit.tau) for fit, lates in pairs for late in lates))
    for text in texts:
        warn(text)
    fits = tuple(replace(fit, findings=fit.findings + lates) for fit, lates in pairs)
    return replace(run, fits=fits, cautions=(*texts, *run.cautions))


def fit_quantile(
    model: Model, tau: float, groundwork: Groundwork | None, pace: Pace
) -> QuantileFit:
    """Find a quantile's likelihood, approximate its posterior, check it, and choose the method."""
    if groundwork is None:  # the papers' models need nothing before their chains
        return QuantileFit(tau, "mcmc", _plain_likelihood(model, tau))
    ties, constants = groundwork.ties, groundwork.options.constants

    # 1. The scale and the sites, and then the posterior of the variances.
    solution = groundwork.solve(tau)
    held = pinned(solution, ties, constants.calibration)
    if held.weight > constants.pinned_share * model.training.count:
        held = held._replace(in_atom=True)
    approximation = approximate(solution)

    # 2. The sandwich, and the checks on left-out rows.
    robust, findings = None, tuple[Finding, ...]()
    if isinstance(solution, CalibratedSolution) and groundwork.checks:
        groups, lower = groundwork.groups, groundwork.lower(tau)
        robust, loo_residual = sandwich(solution, ties, held.rows, groups, constants.calibration)
        findings = groundwork.checks.findings(
            solution, loo_residual, held, lower.ranks if lower else None
        )
        if groundwork.ways:
            unclustered = QuantileFit(tau, "ep", solution.likelihood, approximation, None, robust)
            meat = Meat(groundwork.joint, groundwork.centre, unclustered)
            dependent, few = meat.clustered(
                groundwork.ways, solution.design_effect, constants.calibration
            )
            robust = replace(robust, dependent=dependent)
            findings += tuple(Finding(Cause.FEW_INFORMING, name) for name in few)

    # 3. The method.
    doubt = method.doubt(solution, approximation, groundwork.group_size(), constants)
    asked = groundwork.options.method
    chained = asked == "mcmc" or (asked == "auto" and doubt)
    pace.quantile_done()
    return QuantileFit(
        tau,
        "mcmc" if chained else "ep",
        solution.likelihood,
        approximation,
        doubt,
        robust,
        findings,
        held.in_atom,
    )


def couple(fits: Sequence[QuantileFit]) -> list[QuantileFit]:
    """Replace the sandwiches' scores by the rows of a square root of their correlation matrix.

    The same row enters every quantile, so the estimates' errors correlate as the scores do. The
    rows of the root have the same inner products, and need no data.
    """
    root, scores = np.ones((len(fits), 1)), [fit.sandwich.scores for fit in fits if fit.sandwich]
    if len(scores) > 1:
        sizes = np.sqrt((products := _inner_products(*scores)).diagonal())
        values, vectors = np.linalg.eigh(products / sizes / sizes[:, None])
        root = vectors * np.sqrt(np.maximum(values, 0))
    return [
        replace(fit, sandwich=fit.sandwich and replace(fit.sandwich, scores=row))
        for fit, row in zip(fits, root, strict=True)
    ]


@summed
def _inner_products(*scores: Array) -> Array:
    return np.asarray((rows := np.array(scores)) @ rows.T)


def _plain_likelihood(model: Model, tau: float) -> WorkingLikelihood:
    response, observed = model.response, model.rows.observed
    if model.scale != "estimate":
        return WorkingLikelihood.plain(response, observed, tau, float(model.scale))
    prior = model.scale_prior or response.vague_scale_prior
    return WorkingLikelihood.plain(response, observed, tau, response.unit, prior)
