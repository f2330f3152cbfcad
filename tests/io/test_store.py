import io
import json
import subprocess
import sys
from dataclasses import fields, replace
from pathlib import Path

import h5netcdf
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from dateutil.tz import tzoffset

import staqr
from staqr import StaqrError
from staqr.io.fits import archive, schema
from staqr.posterior.draws import split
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


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_a_fit_from_another_process_predicts_reports_and_extends_alike(folder, case):
    loaded, original = staqr.load(folder / f"{case}.nc"), fitted(case)
    np.testing.assert_array_equal(results(loaded), np.load(folder / f"{case}.npy"))
    assert str(loaded) == str(original)
    pd.testing.assert_frame_equal(loaded.predict(), original.predict())
    xr.testing.assert_identical(loaded.extend(10).posterior, original.extend(10).posterior)
    assert len(loaded.plot().axes) == len(original.plot().axes)
    loaded.report(folder / "report.html")
    assert "<h2>How well it holds</h2>" in (folder / "report.html").read_text("utf-8")


@pytest.mark.slow
@pytest.mark.parametrize(
    "path", sorted(SAVED.glob("*/*.nc")), ids=lambda p: f"{p.parent.name}-{p.stem}"
)
@pytest.mark.filterwarnings("ignore:This fit was saved before")
def test_the_files_of_every_version_open_whole(path, tmp_path):
    fit, expected = staqr.load(path), np.load(path.with_suffix(".npy"))
    np.testing.assert_allclose(results(fit), expected, rtol=1e-9, atol=1e-9)
    fit.save(tmp_path / "again.nc")
    np.testing.assert_array_equal(results(staqr.load(tmp_path / "again.nc")), results(fit))
    # The chains stand where their last draws were made, unless a sandwich has moved those.
    model, run = fit._model, fit._run
    if model.response.offset is None and not run.sandwiches:
        parts = split(model, np.mean([state.coefficients for state in run.states[0]], axis=0))
        chains = sum(d.dot(part) for d, part in zip(model.rows.designs, parts, strict=True))
        last = fit.discard(run.length - 1).predict(rearrange=False)
        np.testing.assert_allclose(chains, last.iloc[:, 0], atol=1e-7)
    assert np.isfinite(fit.extend(10).summary()).all(axis=None)


@pytest.mark.parametrize("name", ["propagated", "partitioned"])
def test_a_calibrated_fit_of_version_2_goes_on_as_it_would_have(name):
    fit = staqr.load(SAVED / "2" / f"{name}.nc")
    assert np.isfinite(fit.loo()).all(axis=None)
    expected = np.load(SAVED / "2" / f"{name}_extended.npy")
    np.testing.assert_allclose(results(fit.extend(10)), expected, rtol=1e-6)


def test_a_fit_whose_mean_effects_were_wrong_says_so():
    with pytest.warns(staqr.StaqrWarning, match="discard the first 10 draws"):
        assert "was corrected" in str(staqr.load(SAVED / "1" / "groups.nc"))
    assert "was corrected" not in str(staqr.load(SAVED / "1" / "smooth.nc"))


@pytest.mark.slow
def test_neither_version_needs_floats_of_128_bits(folder, monkeypatch):
    def plain_only(file, **options):
        assert b"<f16" not in file.getvalue()[:64]
        return load(file, **options)

    assert b"<f16" in (SAVED / "1" / "smooth.nc").read_bytes()
    assert b"<f16" not in (folder / "smooth.nc").read_bytes()
    load = np.load
    monkeypatch.setattr(np, "load", plain_only)
    assert np.isfinite(results(staqr.load(SAVED / "1" / "smooth.nc"))).all()


@pytest.mark.parametrize(
    ("value", "intel", "arm"),
    [
        (1.0, "3fff8000000000000000", "3fff"),
        (-2.5, "c000a000000000000000", "c0004"),
        (0.1, "3ffbcccccccccccccccd", "3ffb999999999999999999999999999a"),
        (0.0, "0", "0"),
    ],
)
def test_both_kinds_of_extended_float_are_decoded(value, intel, arm):
    for digits in ("00007f12ab34" + intel.zfill(20), arm.ljust(32, "0")):
        assert archive._extended(bytes.fromhex(digits)[::-1]) == pytest.approx(value, rel=1e-15)


def test_the_schema_has_every_field_under_a_name_of_its_own():
    for name, (kind, _) in schema._RECORDS.items():
        assert set(schema._ATTRIBUTES[name].values()) == {field.name for field in fields(kind)}
        assert not any(field.startswith("_") for field in schema._ATTRIBUTES[name])


@pytest.mark.slow
def test_the_file_is_what_arviz_expects(folder):
    with xr.open_datatree(folder / "groups.nc") as tree:
        xr.testing.assert_identical(tree["posterior"].to_dataset(), fitted("groups").posterior)
        assert tree.attrs["staqr_format"] == 3


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2020", periods=80, tz="Europe/Berlin"),
        pd.date_range("2020-03", periods=80, tz="dateutil/Europe/Berlin"),
        pd.date_range("2020", periods=80, tz=tzoffset("somewhere", 19800)),
        pd.period_range("2000-01", periods=80, freq="M"),
        pd.interval_range(0, 80),
        pd.Index(pd.date_range("2020", periods=80).date),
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


@pytest.mark.slow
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
    assert len(list(tmp_path.iterdir())) == 2
    staqr.load(path).save(path)
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.slow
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
        file.attrs["staqr_format"] = 4
    with pytest.raises(StaqrError, match=r"format version 4.*Upgrade"):
        staqr.load(path)


@pytest.mark.parametrize(
    "code", ["__import__('os').mkdir('pwned')", "x.__class__", "open('pwned', 'w')"]
)
def test_a_formula_from_a_file_is_checked_like_any_other(tmp_path, monkeypatch, code):
    monkeypatch.chdir(tmp_path)
    fit = quick("y ~ s(z)", DATA)
    recipe = replace(fit._model.recipe, expressions=(code,))
    fit._model = replace(fit._model, recipe=recipe).with_rows(fit._model.rows)
    fit.save("fit.nc")
    with pytest.raises(StaqrError, match=r"not allowed|Unknown column"):
        staqr.load("fit.nc")
    assert not Path("pwned").exists()


def test_neither_pickles_nor_foreign_classes_are_loaded():
    def unpacked(node, *arrays):
        np.savez(file := io.BytesIO(), np.frombuffer(json.dumps(node).encode(), np.uint8), *arrays)
        return archive.unpack(file.getvalue(), schema.Rebuilder())

    with pytest.raises(ValueError, match="allow_pickle=False"):
        unpacked(["array", 0], np.array([print], dtype=object))
    with pytest.raises(StaqrError, match="Pass its class"):
        unpacked(["object", "subprocess.Popen", ["dict"]])
