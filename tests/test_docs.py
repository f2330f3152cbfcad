"""The code in the README, the manual and the examples runs."""

import re
import runpy
import shlex
import sys
import types

import pytest

import staqr
from staqr.cli import main
from tests.support import ROOT, shared

pytestmark = pytest.mark.filterwarnings("ignore::staqr.StaqrWarning")
PAGES = [
    page
    for page in [ROOT / "README.md", *ROOT.glob("docs/**/*.md")]
    if "```python" in page.read_text("utf-8")
]
CODE_AND_OUTPUT = re.compile(r"```python\n(.*?)```(?:\n\n```text\n(.*?)```)?", re.DOTALL)
NUMBER = re.compile(r"-?\d+(?:\.\d+)?")


def numbers(text):
    return [float(number) for number in NUMBER.findall(text)]


def blocks(page, language):
    return re.findall(f"```{language}\n(.*?)```", page.read_text("utf-8"), re.DOTALL)


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("page", sorted(PAGES), ids=lambda page: page.stem)
def test_a_pages_python_runs_and_prints_what_the_page_shows(page, monkeypatch, capsys):
    module = types.ModuleType("__main__")  # as in a script, whose classes travel by value
    monkeypatch.setitem(sys.modules, "__main__", module)
    for code, output in CODE_AND_OUTPUT.findall(page.read_text("utf-8")):
        exec(compile(code, str(page), "exec"), vars(module))
        printed = capsys.readouterr().out
        if output:  # other versions of the libraries can give other draws
            assert NUMBER.sub(" ", printed).split() == NUMBER.sub(" ", output).split()
            assert numbers(printed) == pytest.approx(numbers(output), rel=0.05, abs=0.005)
    assert "staqr" in vars(module)
    if page.stem == "large-data":
        assert main(shlex.split(blocks(page, "sh")[0])[1:]) == 0


def test_the_custom_term_is_about_thirty_lines():
    assert len(blocks(ROOT / "docs/custom-terms.md", "python")[0].splitlines()) <= 35


@pytest.mark.slow
def test_the_manuals_commands_run(tmp_path):
    sales, cells = staqr.datasets.lucas_county(spacing=4000)
    sales[::40].to_csv("sales.csv", index=False)
    sales[:5].to_csv("houses.csv", index=False)
    cells.to_file("cells.gpkg")
    for line in blocks(ROOT / "docs/files.md", "sh")[0].splitlines():
        assert main(shlex.split(line)[1:]) == 0
    assert len((tmp_path / "quantiles.csv").read_text().splitlines()) == 6


@pytest.mark.slow
@pytest.mark.parametrize("script", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.stem)
def test_an_example_runs(script, tmp_path, monkeypatch, capsys):
    arguments = ["50000"] if script.stem == "large_n" else []
    if script.stem == "munich_rent_index":
        arguments = [str(shared(f"data/munich_{name}")) for name in ("rent99.csv", "districts.bnd")]
    monkeypatch.setattr(sys, "argv", [script.name, *arguments])
    assert isinstance(runpy.run_path(str(script))["fit"], staqr.Fit)
    assert "Not converged" not in capsys.readouterr().out
    assert len(list(tmp_path.glob("output/*.png"))) == script.read_text("utf-8").count("savefig")
