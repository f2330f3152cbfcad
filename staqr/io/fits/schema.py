"""The records that a file holds. Their names here, and those of their fields, are the format.

Each field is listed as ``name in the file = attribute``, or as one word where the two agree. So an
attribute is renamed by changing the right side alone. A field may be added if it has a default. Any
other change to a left side needs a new format version and a migration.
"""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any

from staqr import terms
from staqr.distribution.atoms import Atoms
from staqr.distribution.family import Family, Ruler
from staqr.distribution.shape import Shape
from staqr.distribution.tails import Tail
from staqr.errors import StaqrError
from staqr.model.dependence import Dependence
from staqr.model.footprint import Footprint
from staqr.model.formula.frame import Recipe
from staqr.model.formula.matrix import Matrix
from staqr.model.formula.redundancy import Redundancy
from staqr.model.maps import Map
from staqr.model.model import Candidate, Model
from staqr.model.responses.base import Exact
from staqr.model.responses.binary import Binary
from staqr.model.responses.censored import Censored
from staqr.model.responses.lifetime import Lifetime
from staqr.model.responses.observations import Observations
from staqr.model.training import InMemory, Summarised
from staqr.posterior.convergence import Diagnosis
from staqr.posterior.likelihood import WorkingLikelihood
from staqr.posterior.quantile import (
    Approximation,
    Cavities,
    Centre,
    ChainState,
    Dependent,
    Finding,
    Loading,
    Profile,
    QuantileFit,
    Sandwich,
    Sharing,
)
from staqr.posterior.run import RecordedChecks, Run, Schedule, Support, Whitening
from staqr.terms.basis import Basis
from staqr.terms.dpm import Unmixed
from staqr.terms.graph import Graph
from staqr.terms.interaction import Categories, CategoryInteraction
from staqr.terms.linear import Means
from staqr.terms.pspline import AdaptiveSpline

FORMAT_VERSION = 3

_RESPONSE = "weights offset unit sampling_factor"
_COLUMNS = "columns centres=_centres"
_PRIOR = "prior_mean prior_covariance prior_precision mean=_mean precision=_precision"
_LINEAR = f"{_COLUMNS} {_PRIOR} initial"
_SHRINKAGE = f"{_COLUMNS} standardise spreads=_spreads unit=_unit a b"
_VARIANCES = "a b unit=_unit shape=_shape"
_PENALISED = f"{_VARIANCES} constraints=_constraints penalty=_penalty rank=_rank column"
_CURVE = (
    f"{_PENALISED} knots degree order cyclic tension basis=_basis slopes=_slopes "
    "spectrum=_spectrum most_knots=_most_knots"
)
_GROUPED = f"{_VARIANCES} effects group groups=_groups sizes=_sizes centres=_centres"
_SURFACE = (
    f"{_VARIANCES} constraints=_constraints column other_column knots degree order "
    "bases=_bases pattern=_pattern penalties=_penalties spectra=_spectra"
)
_RECORDS: dict[str, tuple[type, str]] = {
    "model": (
        Model,
        "formula left_side predictors recipe terms response training scale maps notes scale_prior "
        "dependence candidates aliased",
    ),
    "redundancy": (Redundancy, "columns kept weights slack"),
    "candidate": (Candidate, "term gain se kept"),
    "dependence": (Dependence, "clusters serial"),
    "rows": (InMemory, "data=outline observed"),
    "summary": (Summarised, "n_rows count outline frame_outline footprint means occupied"),
    "footprint": (Footprint, "sizes dense squares border pattern width"),
    "recipe": (Recipe, "expressions matrices memory"),
    "matrix": (Matrix, "products drop_intercept levels"),
    "exact": (Exact, _RESPONSE),
    "binary": (Binary, f"{_RESPONSE} labels in_steps"),
    "censored": (Censored, f"{_RESPONSE} limits"),
    "lifetime": (Lifetime, f"{_RESPONSE} event limit side horizon"),
    "observations": (Observations, "values sides case_weights offset limits sampling"),
    "map": (Map, "graph=_graph outlines=_outlines crs=_crs"),
    "graph": (Graph, "labels pairs"),
    "basis": (Basis, "low high knots degree order cyclic positions"),
    "linear": (terms.Linear, _LINEAR),
    "means": (Means, _LINEAR),
    "ridge": (terms.Ridge, f"{_SHRINKAGE} shape=_shape"),
    "lasso": (terms.Lasso, f"{_SHRINKAGE} shape=_shape hierarchical scale_dependent"),
    "adaptive lasso": (terms.AdaptiveLasso, f"{_SHRINKAGE} shape=_shape"),
    "selection": (terms.SSVS, f"{_SHRINKAGE} include probability forced=_forced"),
    "curve": (terms.PSpline, _CURVE),
    "adaptive curve": (
        AdaptiveSpline,
        f"{_CURVE} ranks=_ranks rate=_rate nodes=_nodes raised=_raised",
    ),
    "shaped curve": (
        terms.ShapedSpline,
        f"{_VARIANCES} constraints=_constraints column form=shape knots degree basis=_basis",
    ),
    "surface": (terms.Tensor, _SURFACE),
    "interaction": (terms.Interaction, _SURFACE),
    "interaction by category": (CategoryInteraction, f"{_SURFACE} swapped=_swapped"),
    "categories": (Categories, "labels measured"),
    "field": (
        terms.MarkovRandomField,
        f"{_PENALISED} regions=_regions parts=_parts free=_free empty=_empty",
    ),
    "varying": (
        terms.By,
        "term column copies=_copies levels=_levels free=_free trends=_trends origin=_origin",
    ),
    "random effects": (terms.RandomEffects, f"{_GROUPED} correlated"),
    "unmixed": (Unmixed, f"{_GROUPED} correlated"),
    "mixture": (terms.DPM, f"{_GROUPED} components concentration"),
    "run": (
        Run,
        "schedule fits states draws warmups thins diagnoses notes cautions whitenings atoms "
        "recorded support centre",
    ),
    "support": (Support, "low high whole"),
    "schedule": (Schedule, "draws warmup chains thin seed moves cholesky"),
    "quantile": (
        QuantileFit,
        "tau method likelihood approximation doubt sandwich findings in_atom",
    ),
    "likelihood": (
        WorkingLikelihood,
        "response observed tau scale taus rates scale_prior dispersion",
    ),
    "approximation": (
        Approximation,
        "scale centre gram score mean states log_variances profiles linear converged stand_ins "
        "cavities",
    ),
    "cavities": (Cavities, "site_precision site_slope loo_residual cavity_variance"),
    "profile": (Profile, "positions table"),
    "sandwich": (Sandwich, "bread meat shift scores meat_weights sharing dependent influence"),
    "centre": (Centre, "approximation normal_terms terms shared mixtures states thin"),
    "sharing": (Sharing, "loading doubt"),
    "loading": (Loading, "value error"),
    "dependent": (Dependent, "directions responses remainder loadings freedom design_effect"),
    "finding": (Finding, "cause subject detail value"),
    "whitening": (Whitening, "centre spreads held"),
    "recorded checks": (RecordedChecks, "loo shares family"),
    "family": (Family, "taus ruler shape atoms"),
    "ruler": (Ruler, "unit low high counts atoms typical"),
    "shape": (Shape, "positions scores lower upper"),
    "tail": (Tail, "scale shape heaviest hidden"),
    "atoms": (Atoms, "cuts coefficients"),
    "chain": (ChainState, "sweeps coefficients hyperparameters scale tuning random placed"),
    "diagnosis": (Diagnosis, "positions ess rhat awaited"),
}
_CUSTOM = "custom."
_ATTRIBUTES = {
    name: {field.partition("=")[0]: field.rpartition("=")[2] for field in fields.split()}
    for name, (_, fields) in _RECORDS.items()
}
_NAMES = {kind: name for name, (kind, _) in _RECORDS.items()}


def record_of(value: Any) -> tuple[str, dict[str, Any]] | None:
    """Return an object's name and fields in a file; None if it is no record."""
    if name := _NAMES.get(type(value)):
        return name, {field: getattr(value, source) for field, source in _ATTRIBUTES[name].items()}
    if not isinstance(value, terms.Term):
        return None
    fields = _custom_fields(type(value))
    return _CUSTOM + type(value).__name__, {field: getattr(value, field) for field in fields}


class Rebuilder:
    """Turns records into objects of staqr's classes or of ``custom`` ones, by setting fields."""

    def __init__(self, custom: Iterable[type] = ()) -> None:
        self._kinds = {name: kind for kind, name in _NAMES.items()}
        self._attributes = dict(_ATTRIBUTES)
        for kind in custom:
            if not (isinstance(kind, type) and issubclass(kind, terms.Term)):
                raise StaqrError(
                    f"terms must list classes derived from staqr.terms.Term, not {kind!r}."
                )
            name = _CUSTOM + kind.__name__
            self._kinds[name], self._attributes[name] = kind, _custom_fields(kind)

    def __call__(self, name: str, fields: Mapping[str, Any]) -> Any:
        if name not in self._kinds:
            kind = name.removeprefix(_CUSTOM)
            raise StaqrError(
                f"The file holds the custom term {kind}. Pass its class: "
                f"staqr.load(path, terms=[{kind}])."
            )
        attributes = self._attributes[name]
        if extra := set(fields) - set(attributes):
            raise ValueError(f"{name} has no field {min(extra)!r}")
        result: Any = object.__new__(self._kinds[name])
        values = {attributes[field]: value for field, value in fields.items()}
        for field in dataclasses.fields(result):  # one that is newer than the file has its default
            if field.name in values:
                value = values[field.name]
            elif field.default_factory is not dataclasses.MISSING:
                value = field.default_factory()
            elif (value := field.default) is dataclasses.MISSING:
                raise ValueError(f"{name} lacks its field {field.name!r}")
            object.__setattr__(result, field.name, value)
        return result


def _custom_fields(kind: type) -> dict[str, str]:
    if not dataclasses.is_dataclass(kind):
        raise StaqrError(f"{kind.__name__} must be a dataclass to be saved or loaded.")
    return {field.name: field.name for field in dataclasses.fields(kind)}
