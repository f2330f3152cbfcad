"""A file from which a run that was killed continues."""

import hashlib
import os
import time
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from staqr.errors import StaqrError
from staqr.io import constants
from staqr.io.fits.archive import pack, unpack
from staqr.io.fits.schema import FORMAT_VERSION, Rebuilder
from staqr.io.fits.version1 import Version1, without_means
from staqr.io.fits.version2 import chains_of, rebuilding
from staqr.io.writing import replacing, require_writable
from staqr.model.model import Model
from staqr.posterior.quantile import QuantileFit
from staqr.posterior.run import Run
from staqr.terms import SSVS

_CORRECTED = {
    1: ", or to knots, a map or far slopes that an earlier staqr treated otherwise",
    2: ", or to a numeric by= or a calibration that an earlier staqr treated otherwise",
}


class Checkpoint:
    """Keeps the chains' states and their draws so far, and knows the run that they belong to."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self._path = Path(path)
        require_writable(self._path)
        self._identity, self._due = "", 0.0
        self._kept: dict[str, Any] = {}
        if self._path.exists():
            try:
                raw, rebuilder = self._path.read_bytes(), Rebuilder()
                version, second = (
                    unpack(raw, lambda *_: None).get("format", 1),
                    rebuilding(rebuilder),
                )
                rebuild = [Version1(second), second, rebuilder][version - 1]
                self._kept = unpack(raw, rebuild) | {"format": version}
                self._kept["identity"], self._kept["run"].schedule
            except Exception:  # whatever it is, it must not be overwritten
                raise StaqrError(
                    f"{self._path} exists and is not a readable checkpoint. Give another path."
                ) from None

    @property
    def seed(self) -> int | None:
        """The seed of the kept run, for a call that names none."""
        return self._kept["run"].schedule.seed if self._kept else None

    def attach(self, model: Model) -> None:
        """Say which model is being fitted."""
        if self._kept and self._kept["format"] < 3:
            self._kept["run"] = chains_of(self._kept["run"], model)
        if self._kept and self._kept["format"] == 1:
            self._migrate(model)
        digest, response, rows = hashlib.sha256(), model.response, model.rows.observed
        parts = rows.values, rows.sides, response.unit, getattr(response, "labels", ())
        for part in (
            *parts,
            rows.case_weights,
            rows.offset,
            rows.limits,
            *["sampling"] * rows.sampling,
        ):
            digest.update(part.tobytes() if isinstance(part, np.ndarray) else repr(part).encode())
        with np.printoptions(threshold=10**6, precision=17):
            digest.update(repr([model.scale, *(_settings(term) for term in model.terms)]).encode())
        for term, design in zip(model.terms, model.rows.designs, strict=True):
            structure = term.structure() if term.gaussian else None
            pattern = () if structure is None else (structure.indices, structure.indptr)
            for array in (design.values, design.columns, design.index, *pattern):
                digest.update(np.ascontiguousarray(array).data)
        self._identity = digest.hexdigest()

    def restore(self, run: Run) -> Run:
        """Return the kept run if there is one; it must be this very run."""
        if not self._kept:
            return run
        kept: Run = self._kept.pop("run")
        same = self._kept["identity"] == self._identity and kept.schedule == run.schedule
        if not (same and _same_likelihoods(kept, run)):
            corrected = _CORRECTED.get(self._kept["format"], "")
            raise StaqrError(
                f"{self._path} belongs to a run with other data, terms or settings"
                f"{corrected}. Repeat the call exactly, or delete the file to "
                "start again."
            )
        return replace(kept, fits=run.fits)

    def keep(self, run: Run, *, finished: bool = False) -> None:
        """Write the run, unless that was done a moment ago."""
        started = time.monotonic()
        if finished or started >= self._due:
            fits = tuple(QuantileFit(fit.tau, fit.method, fit.likelihood) for fit in run.fits)
            bare = replace(run, fits=fits, diagnoses={})
            content = {"format": FORMAT_VERSION, "identity": self._identity, "run": bare}
            with replacing(self._path) as temporary:
                temporary.write_bytes(pack(content))
            pause = (time.monotonic() - started) / constants.CHECKPOINT_OVERHEAD
            self._due = time.monotonic() + max(constants.CHECKPOINT_SECONDS, pause)

    def _migrate(self, model: Model) -> None:
        """Bring a run of format version 1 up to date, unless its model has been corrected since."""
        run, reason = without_means(model, self._kept["run"]), None
        if model.scale == "calibrated":
            reason = "the calibration of the scale"
        elif run is None or any(term.offers().clusters for term in model.terms):
            reason = "the model of the groups' mean effects"
        if reason:
            raise StaqrError(
                f"{self._path} was written by an earlier staqr, and {reason} has been corrected "
                "since, so its chains cannot continue. It is left as it is. Give another path."
            )
        self._kept["run"] = run


def _settings(term: Any) -> Any:
    """List a term's public attributes, leaving out any whose text would change between runs."""
    public = {name: repr(value) for name, value in vars(term).items() if name[0] != "_"}
    if isinstance(term, SSVS) and term.probability is None:  # as before it had that option
        del public["probability"]
    return term.name, {name: text for name, text in public.items() if " at 0x" not in text}


def _same_likelihoods(first: Run, second: Run) -> bool:
    """Allow for a calibrated scale, which is found anew and may round differently elsewhere."""
    return len(first.fits) == len(second.fits) and all(
        (a.tau, a.scale_prior) == (b.tau, b.scale_prior)
        and np.allclose(a.inverse_scales, b.inverse_scales, rtol=constants.SAME_SCALE, atol=0)
        for a, b in zip(first.likelihoods, second.likelihoods, strict=True)
    )
