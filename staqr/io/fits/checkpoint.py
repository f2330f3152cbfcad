"""A file from which a run that was killed continues."""

import hashlib
import os
import time
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from staqr.errors import StaqrError
from staqr.io.fits.archive import pack, unpack
from staqr.io.fits.schema import FORMAT_VERSION, Rebuilder
from staqr.io.fits.version1 import Version1, without_means
from staqr.io.writing import replacing, require_writable
from staqr.model.model import Model
from staqr.posterior.run import Run
from staqr.terms import SSVS

_SECONDS_BETWEEN = 5.0
_MOST_OVERHEAD = 0.1  # the share of the time that goes into writing


class Checkpoint:
    """Keeps the chains' states and their draws so far, and knows the run that they belong to."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self._path = Path(path)
        require_writable(self._path)
        self._identity, self._due, self._first_format = "", 0.0, False
        self._kept: dict[str, Any] = {}
        if self._path.exists():
            try:
                raw, rebuilder = self._path.read_bytes(), Rebuilder()
                self._first_format = "format" not in unpack(raw, lambda name, fields: None)
                self._kept = unpack(raw, Version1(rebuilder) if self._first_format else rebuilder)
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
        if self._first_format:
            self._migrate(model)
        digest, own = hashlib.sha256(), model.response
        parts = own.values, own.sides, own.unit, own.labels, own.weights, own.offset, own.limits
        for part in (*parts, *["sampling"] * own.sampling):
            digest.update(part.tobytes() if isinstance(part, np.ndarray) else repr(part).encode())
        with np.printoptions(threshold=10**6, precision=17):
            digest.update(repr([model.scale, *(_settings(term) for term in model.terms)]).encode())
        for term, design in zip(model.terms, model.designs, strict=True):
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
        if not (same and _same_levels(kept, run)):
            corrected = ", or to knots, a map or far slopes that an earlier staqr treated otherwise"
            raise StaqrError(
                f"{self._path} belongs to a run with other data, terms or settings"
                f"{corrected * self._first_format}. Repeat the call exactly, or delete the file to "
                "start again."
            )
        return kept

    def keep(self, run: Run, *, finished: bool = False) -> None:
        """Write the run, unless that was done a moment ago."""
        started = time.monotonic()
        if finished or started >= self._due:
            bare = replace(run, diagnoses={})
            content = {"format": FORMAT_VERSION, "identity": self._identity, "run": bare}
            with replacing(self._path) as temporary:
                temporary.write_bytes(pack(content))
            now = time.monotonic()
            self._due = now + max(_SECONDS_BETWEEN, (now - started) / _MOST_OVERHEAD)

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


def _same_levels(first: Run, second: Run) -> bool:
    return len(first.levels) == len(second.levels) and all(
        (a.tau, a.scale, a.scale_prior) == (b.tau, b.scale, b.scale_prior)
        and np.array_equal(a.rates, b.rates)
        for a, b in zip(first.levels, second.levels, strict=True)
    )
