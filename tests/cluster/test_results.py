"""A fit without its rows, and questions about a Dask DataFrame."""

import dask
import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal, assert_series_equal

import staqr
from staqr.cli import main
from tests.cluster.support import cut, table
from tests.support import default, squares, unwarned

DATA = table().assign(y=lambda d: np.exp(d.y / 5))
FORMULA = "log(y) ~ x + g + s(z, by=g) + te(u, w, knots=4) + s(day) + mrf(region) + (1 | id)"
OPTIONS = {"tau": [0.2, 0.5, 0.8], "maps": {"region": squares(4)}, "method": "ep"}
NEW = DATA[:40]


@pytest.fixture(scope="module")
def fit():
    with dask.config.set(scheduler="synchronous"):
        return unwarned(FORMULA, cut(DATA), **OPTIONS)


@pytest.fixture(scope="module")
def whole():
    return unwarned(FORMULA, DATA, **OPTIONS)


@pytest.mark.slow
@pytest.mark.parametrize(
    "ask",
    [
        lambda fit: fit.summary()[["mean", "sd"]],
        lambda fit: fit.loo(),
        lambda fit: fit.effect("s(z):g"),
        lambda fit: fit.effect("s(day)"),
        lambda fit: fit.effect("te(u, w)"),
        lambda fit: fit.effect("mrf(region)"),
        lambda fit: fit.effect("re(id)"),
        lambda fit: fit.slopes("z", NEW, average=True),
        lambda fit: fit.contrast(NEW.assign(g="a"), NEW),
        lambda fit: fit.compare_levels(0.2, 0.8),
        lambda fit: fit.percentile(NEW),
        lambda fit: fit.predict(NEW.drop(columns="id"), groups="population"),
        lambda fit: fit.curves("g", groups="population"),
        lambda fit: fit.curves("g", at=NEW.iloc[0][["x", "z", "u", "w", "day", "region", "id"]]),
    ],
)
def test_it_answers_as_the_fit_in_memory_does(fit, whole, ask):
    assert_frame_equal(ask(fit), ask(whole), rtol=2e-3, atol=2e-4)


@pytest.mark.slow
def test_it_prints_and_holds_no_row(fit, whole):
    assert str(fit).splitlines()[-7:] == str(whole).splitlines()[-7:]
    assert "Rows:     3,000" in str(fit)
    assert fit._run.likelihoods == fit._run.cavities == []
    assert "rows" not in vars(fit._model)
    assert not len(fit._model.outline.merge(DATA, on=["x", "z", "y"]))
    assert set(fit.to_arviz().children) == {"posterior"}


@pytest.mark.slow
def test_it_saves_loads_extends_and_reports(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded = staqr.load(tmp_path / "fit.nc")
    assert str(loaded) == str(fit)
    assert_frame_equal(loaded.credible(NEW)[0], fit.credible(NEW)[0])
    assert_frame_equal(loaded.loo(), fit.loo())
    before, after = loaded.summary(), loaded.extend(250).summary().loc[:, ["x"], :]
    assert np.allclose(after.sd, before.sd[after.index], rtol=0.1)
    loaded.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "The same shares along z" in page
    assert "points are fitted rows" not in page
    assert "within a typical individual" in page


@pytest.mark.slow
def test_its_recorded_check_is_that_of_the_rows(fit, whole):
    from staqr.results.report.left_out import _shares

    shares, expected = (_shares(fitted._model, fitted._run, ["z"]) for fitted in (fit, whole))
    assert_frame_equal(shares[""], expected[""], atol=1e-3)
    assert np.allclose(shares["z"].share, expected["z"].share, atol=0.01)


@pytest.mark.slow
def test_it_plots(fit):
    assert len(fit.plot().axes) > 8
    charts = [fit.plot_quantiles(name, groups="population") for name in "zg"]
    for axes in [*charts, fit.plot_calibration(cut(DATA))]:
        assert axes.lines or axes.collections
    assert len(fit.plot_population("z").axes) == 3
    assert fit.plot_coefficients().axes
    assert fit.plot_posterior(tau=0.5).axes


@pytest.mark.slow
@pytest.mark.parametrize(
    ("ask", "words"),
    [
        (lambda fit: fit.predict(), "data="),
        (lambda fit: fit.credible(), "data="),
        (lambda fit: fit.predict_draws(), "data="),
        (lambda fit: fit.slopes("x"), "data="),
        (lambda fit: fit.percentile(), "data="),
        (lambda fit: fit.check_loss(), "data="),
        (lambda fit: fit.plot_calibration(), "data="),
        (lambda fit: fit.dic(), "loo"),
        (lambda fit: fit.summary(cluster="id"), "sample in memory"),
        (lambda fit: fit.predict(NEW, groups="marginal"), "groups='population'"),
        (lambda fit: fit.curves("z"), "groups='population'"),
        (lambda fit: fit.plot_quantiles("z"), "groups='population'"),
        (lambda fit: fit.plot_trajectories(), "plot_quantiles"),
        (lambda fit: staqr.compare({"a": fit, "b": fit}), "loo"),
    ],
)
def test_what_needs_the_rows_says_so(fit, ask, words):
    with pytest.raises(staqr.StaqrError, match=f"needs rows.*{words}"):
        ask(fit)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"back_transform": True}, {"groups": "new"}])
@pytest.mark.parametrize("name", ["fit", "whole"])
def test_predictions_for_a_dask_table_are_lazy_and_right(name, options, request):
    fit, reads = request.getfixturevalue(name), []
    lazy = cut(NEW).map_partitions(lambda part: reads.append(1) or part, meta=NEW[:0])
    deferred = fit.predict(lazy, **options), *fit.credible(lazy, 0.8, **options)
    assert not reads
    expected = fit.predict(NEW, **options), *fit.credible(NEW, 0.8, **options)
    for pair in zip(dask.compute(*deferred), expected, strict=True):
        assert_frame_equal(*pair)


def test_lazy_predictions_join_their_rows_however_few_columns_are_read(tmp_path):
    dask.dataframe.from_pandas(DATA[:240], npartitions=12).to_parquet(tmp_path)
    fit, rows = unwarned("y ~ x + z", DATA), dask.dataframe.read_parquet(tmp_path)
    joined, expected = (frame.assign(q=fit.predict(frame)[0.5]) for frame in (rows, DATA[:240]))
    for columns in (["u", "q"], ["x", "y", "u", "w", "q"]):
        assert_frame_equal(joined[columns].compute(), expected[columns])


@pytest.mark.slow
def test_other_questions_take_a_dask_table(fit, whole):
    lazy = cut(DATA, "z")
    assert_frame_equal(fit.percentile(cut(NEW)).compute(), fit.percentile(NEW))
    marginal = whole.predict(cut(NEW), groups="marginal").compute()
    assert_frame_equal(marginal, whole.predict(NEW, groups="marginal"))
    assert_series_equal(fit.check_loss(lazy), fit.check_loss(DATA))
    for along in (None, "g"):
        assert_frame_equal(fit.calibration(lazy, along), fit.calibration(DATA, along))
    assert np.allclose(
        fit.calibration(lazy, "z").share, fit.calibration(DATA, "z").share, atol=0.01
    )
    binary = unwarned("I(y > 1.5) ~ x", DATA[:200], draws=50, warmup=50)
    assert_series_equal(binary.predict_proba(cut(NEW)).compute(), binary.predict_proba(NEW))


@pytest.mark.slow
def test_lazy_predictions_name_their_faults(fit):
    with pytest.raises(staqr.StaqrError, match="rows lack z"):
        fit.predict(cut(NEW.drop(columns="z")))
    with pytest.raises(staqr.StaqrError, match="In partition 5: g has a new level"):
        fit.predict(cut(NEW.assign(g=NEW.g.mask(NEW.index == 39, "new")))).compute()
    with pytest.warns(staqr.StaqrWarning, match="row 39 of partition 5"):
        predictions = fit.predict(cut(NEW.assign(x=NEW.x.mask(NEW.index == 39)))).compute()
    assert list(predictions.isna().all(axis=1)) == [False] * 39 + [True]


class TestCommandLine:
    FORMULA = "y ~ x + g + s(day)"

    @pytest.fixture
    def run(self, tmp_path, monkeypatch, capsys):
        monkeypatch.chdir(tmp_path)
        DATA.assign(day=DATA.day.dt.date).to_parquet("hive", partition_cols=["g"])
        (tmp_path / "hive" / "_SUCCESS").touch()
        (tmp_path / "flat").mkdir()
        for k in range(3):
            DATA[k::3].to_parquet(f"flat/{k}.parquet")
        DATA[:5].to_csv("new.csv", index=False)
        return lambda *arguments: (main(arguments), *capsys.readouterr())

    @pytest.mark.slow
    @pytest.mark.filterwarnings("ignore::staqr.StaqrWarning")
    @pytest.mark.parametrize(
        "data", [["flat"], ["hive"], ["flat/*.parquet"], [f"flat/{k}.parquet" for k in range(3)]]
    )
    def test_a_folder_or_a_pattern_is_fitted_through_dask(self, run, data):
        assert run("fit", *data, self.FORMULA, "--seed", "1", "--out", "fit.nc")[0] == 0
        assert staqr.load("fit.nc")._model.n_rows == len(DATA)
        assert run("predict", "fit.nc", "new.csv", "--out", "out.csv")[0] == 0
        expected = default(self.FORMULA, DATA).predict(DATA[:5])[0.5]
        assert np.allclose(pd.read_csv("out.csv")["q0.5"], expected, rtol=1e-4)

    @pytest.mark.slow
    @pytest.mark.filterwarnings("ignore::staqr.StaqrWarning")
    def test_numbers_in_folders_names_are_numbers_and_a_fault_names_its_file(self, run):
        data = DATA.assign(u=DATA.u.mask(DATA.region == 10, -1))
        data.to_parquet("keyed", partition_cols=["region"])
        assert run("fit", "keyed", "y ~ x + s(z) + region", "--out", "fit.nc")[0] == 0
        assert (0.5, "region") in staqr.load("fit.nc").summary().index
        assert "region=10" in run("fit", "keyed", "y ~ log(u)")[2]

    @pytest.mark.parametrize(
        ("arguments", "words"),
        [
            (["flat/*.pq"], "has no tables"),
            (["*.csv", "--scheduler", "tcp://127.0.0.1:1"], "Only Parquet files"),
            (["flat", "--sep", ";"], "--sep is for a single file"),
            (["flat", "--out", "flat/0.parquet"], "is an input"),
            (["nowhere"], "does not exist"),
        ],
    )
    def test_mistakes_get_one_line(self, run, arguments, words):
        status, _, error = run("fit", arguments[0], self.FORMULA, *arguments[1:])
        assert status
        assert words in error


@pytest.mark.slow
def test_it_knows_where_each_surface_and_each_level_has_rows(tmp_path):
    data = DATA[(DATA.w < DATA.z) & ((DATA.g != "a") | ((DATA.z > 2) & (DATA.region < 9)))]
    formula = "y ~ g + s(z, by=g) + ti(w, z, knots=4) + mrf(region, by=g) + s(day, by=g, k=5)"
    unwarned(formula, cut(data, "z"), maps=OPTIONS["maps"]).save(tmp_path / "fit.nc")
    places = (fit := staqr.load(tmp_path / "fit.nc"))._model.summary.occupied
    surface, regions, step = places["ti(w, z)"], places["mrf(region):g"], 3 / 37
    assert -step < (surface.w - surface.z).max() < step
    assert set(regions.region[regions.g == "a"]) == set(range(9))
    assert places["s(day):g"].day.max() == data.day.max()
    starts = fit.curves("z", by="g").reset_index().groupby("g").z.min()
    assert np.allclose(starts, data.groupby("g").z.min(), atol=3 / 199)


@pytest.mark.slow
def test_its_distributions_survive_a_file_and_answer_lazily(fit, whole, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded, lazy = staqr.load(tmp_path / "fit.nc"), cut(NEW)
    expected = whole.distribution(NEW, back_transform=True)
    actual = loaded.distribution(lazy, back_transform=True)
    assert_series_equal(actual.ppf(0.99).compute(), expected.ppf(0.99), rtol=5e-3)
    assert_series_equal(actual.crps(lazy.y).compute(), expected.crps(NEW.y), rtol=5e-3)
    with pytest.raises(staqr.StaqrError, match="rows in memory"):
        actual.rvs(1)


@pytest.mark.slow
def test_interactions_are_sought_on_a_sample(monkeypatch):
    monkeypatch.setattr("staqr.search.constants.SAMPLE_ROWS", 1500)
    data = cut(table().eval("y = y + x * z"))
    fit = unwarned("y ~ x + g + s(z)", data, interactions="auto")
    assert fit.formula == "y ~ x + g + s(z) + ti(z, x)"
    assert "on a sample of" in str(fit)
    assert "Rows:     3,000" in str(fit)
