import io
import json
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import h5netcdf
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import staqr
from staqr import StaqrError
from tests.io.everything import CASES, DATA, fitted, results
from tests.support import ROOT, quick
from tests.terms.test_contract import Slope

pytestmark = pytest.mark.filterwarnings("ignore::staqr.ConvergenceWarning")
SAVED = Path(__file__).with_name("saved")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    path = tmp_path_factory.mktemp("fits")
    subprocess.run([sys.executable, "-m", "tests.io.everything", path], cwd=ROOT, check=True)
    return path


@pytest.mark.parametrize("case", CASES)
def test_a_fit_from_another_process_predicts_reports_and_extends_alike(folder, case):
    loaded, original = staqr.load(folder / f"{case}.nc"), fitted(case)
    np.testing.assert_array_equal(results(loaded), np.load(folder / f"{case}.npy"))
    assert str(loaded) == str(original)
    pd.testing.assert_frame_equal(loaded.predict(), original.predict())
    xr.testing.assert_identical(loaded.extend(10).posterior, original.extend(10).posterior)
    assert len(loaded.plot().axes) == len(original.plot().axes)
    loaded.report(folder / "report.html")
    assert "<h2>Calibration</h2>" in (folder / "report.html").read_text()


@pytest.mark.parametrize("case", CASES)
def test_version_1_files_open_whole(case):
    fit = staqr.load(SAVED / "1" / f"{case}.nc")
    expected = np.load(SAVED / "1" / f"{case}.npy")
    np.testing.assert_allclose(results(fit), expected, rtol=1e-9, atol=1e-9)
    assert np.isfinite(fit.extend(10).summary()).all(axis=None)


def test_the_file_is_what_arviz_expects(folder):
    with xr.open_datatree(folder / "groups.nc") as tree:  # all that arviz.from_netcdf does
        xr.testing.assert_identical(tree["posterior"].to_dataset(), fitted("groups").posterior)
        assert tree.attrs["staqr_format"] == 1


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2020", periods=80, tz="Europe/Berlin"),
        pd.MultiIndex.from_product([["a", "b"], range(40)]),
    ],
)
def test_the_rows_keep_their_labels_and_unused_columns_stay_out(tmp_path, index):
    quick("y ~ x", DATA.set_axis(index).assign(name="Confidential")).save(path := tmp_path / "f.nc")
    assert staqr.load(path).predict().index.tolist() == index.tolist()
    assert b"Confidential" not in path.read_bytes()


def test_a_custom_term_needs_its_class(tmp_path):
    (fit := quick("y ~ 1", DATA, terms=[Slope()])).save(path := tmp_path / "f.nc")
    with pytest.raises(StaqrError, match=r"terms=\[Slope\]"):
        staqr.load(path)
    assert staqr.load(path, terms=[Slope]).predict().equals(fit.predict())


def test_a_save_that_is_killed_leaves_the_earlier_file_whole(folder, tmp_path):
    (path := tmp_path / "fit.nc").write_bytes(before := (folder / "smooth.nc").read_bytes())
    script = (
        "import os, sys, h5py, staqr\n"
        "fit, calls, write = staqr.load(sys.argv[1]), [], h5py.Dataset.__setitem__\n"
        "def dying(*arguments):\n"
        "    calls.append(write(*arguments))\n"
        "    if len(calls) == 4: os.kill(os.getpid(), 9)\n"
        "h5py.Dataset.__setitem__ = dying\n"
        "fit.save(sys.argv[2])"
    )
    killed = subprocess.run([sys.executable, "-c", script, folder / "groups.nc", path], check=False)
    assert killed.returncode not in (0, 1)
    assert path.read_bytes() == before


def test_a_damaged_or_newer_file_is_explained(folder, tmp_path):
    whole, path = (folder / "smooth.nc").read_bytes(), tmp_path / "fit.nc"
    draw = staqr.load(folder / "smooth.nc").posterior["linear"].values[0, 0].tobytes()
    flips = [whole.replace(draw, draw[::-1]), whole.replace(b"center(x)", b"center(z)")]
    for damaged in [b"", b"rent,area\n", whole[: len(whole) // 2], *flips]:
        path.write_bytes(damaged)
        with pytest.raises(StaqrError, match="damaged, or is not a saved fit"):
            staqr.load(path)
    path.write_bytes(whole)
    with h5netcdf.File(path, "a") as file:
        file.attrs["staqr_format"] = 2
    with pytest.raises(StaqrError, match=r"format version 2.*Upgrade"):
        staqr.load(path)


@pytest.mark.parametrize(
    "code", ["__import__('os').mkdir('pwned')", "x.__class__", "open('pwned', 'w')"]
)
def test_a_formula_from_a_file_is_checked_like_any_other(tmp_path, monkeypatch, code):
    monkeypatch.chdir(tmp_path)
    fit = quick("y ~ s(z)", DATA)
    fit._model = replace(fit._model, recipe=replace(fit._model.recipe, expressions=(code,)))
    fit.save("fit.nc")
    with pytest.raises(StaqrError, match=r"not allowed|Unknown column"):
        staqr.load("fit.nc")
    assert not Path("pwned").exists()


def test_neither_pickles_nor_foreign_classes_are_loaded():
    from staqr.io.archive import unpack

    def archive(node, *arrays):
        np.savez(file := io.BytesIO(), np.frombuffer(json.dumps(node).encode(), np.uint8), *arrays)
        return file.getvalue()

    with pytest.raises(ValueError, match="allow_pickle=False"):
        unpack(archive(["array", 0], np.array([print], dtype=object)), {})
    with pytest.raises(StaqrError, match="Pass its class"):
        unpack(archive(["object", "subprocess.Popen", ["dict"]]), {})
