"""Checkpoints of earlier format versions, which were written part of the way through their runs."""

import shutil
from pathlib import Path

import numpy as np
import pytest

from staqr import StaqrError
from staqr.io.fits.checkpoint import Checkpoint
from tests.io.everything import DATA, results
from tests.support import quick

SAVED = Path(__file__).with_name("saved") / "1"


def test_a_run_whose_model_is_unchanged_continues(tmp_path):
    path = shutil.copy(SAVED / "plain.npz", tmp_path)
    kept = Checkpoint(path)._kept["run"].draws["linear"]
    fit = quick("y ~ x + s(z, knots=5) + re(1 + x | g)", DATA, draws=20, warmup=20, checkpoint=path)
    assert kept[0, :10].all()
    assert not kept[0, 10:].any()
    np.testing.assert_array_equal(fit.posterior["linear"][0, :10], kept[0, :10])
    assert abs(fit.posterior["linear"][:, 10:, 0, 1].median() - 2) < 0.5


@pytest.mark.parametrize("scale", ["estimate", "calibrated"])
def test_a_run_of_version_2_ends_as_it_would_have(tmp_path, scale):
    path = shutil.copy(SAVED.with_name("2") / f"{scale}.npz", tmp_path)
    assert 20 < Checkpoint(path)._kept["run"].states[0][0].sweeps <= 40
    fit = quick("y ~ x + s(z, knots=5)", DATA, draws=20, warmup=20, scale=scale, checkpoint=path)
    expected = np.load(SAVED.with_name("2") / f"{scale}_finished.npy")
    # Another processor rounds the calibration differently; another draw would be off by 0.1.
    np.testing.assert_allclose(results(fit), expected, rtol=1e-6, atol=1e-4 * (scale != "estimate"))


@pytest.mark.parametrize(
    ("name", "formula", "scale", "reason"),
    [
        ("calibrated", "y ~ x", "calibrated", "the calibration of the scale has been corrected"),
        ("mixture", "y ~ dpm(1 | region, components=20)", "estimate", "mean effects has been"),
        ("plain", "y ~ x", "estimate", "other data, terms or settings"),
    ],
)
def test_another_is_refused_with_the_reason_and_left_whole(tmp_path, name, formula, scale, reason):
    path = Path(shutil.copy(SAVED / f"{name}.npz", tmp_path))
    with pytest.raises(StaqrError, match=reason):
        quick(formula, DATA, draws=20, warmup=20, scale=scale, checkpoint=path)
    assert path.read_bytes() == (SAVED / f"{name}.npz").read_bytes()
