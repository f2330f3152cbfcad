import ast
import os
import shutil
import subprocess
import sys

import pytest
from numba.core.dispatcher import Dispatcher

from tests.support import ROOT, quick, toy

ONE_KERNEL = (
    "import numpy as np; from staqr.numerics.laplace import total_loss;"
    "print(total_loss(np.ones(4), np.ones(4), np.full(4, 0.5)))"
)


def python(code, folder=ROOT, **environment):
    options = {"env": {**os.environ, **environment}, "capture_output": True, "text": True}
    return subprocess.run([sys.executable, "-c", code], cwd=folder, check=True, **options)


def test_importing_loads_no_plotting_or_gis_library():
    loaded = python("import sys, staqr; print(*sys.modules)").stdout.split()
    assert not {"matplotlib", "geopandas", "shapely", "sklearn", "xarray"} & set(loaded)


@pytest.mark.slow
def test_only_the_first_run_that_compiles_says_so(tmp_path):
    another = (
        "; from staqr.numerics.variates import fill_uniform"
        "; fill_uniform(np.ones(4, 'uint64'), np.ones(1))"
        "; print(sum(total_loss.stats.cache_hits.values()))"
    )
    first = python(ONE_KERNEL, NUMBA_CACHE_DIR=str(tmp_path))
    second = python(ONE_KERNEL + another, NUMBA_CACHE_DIR=str(tmp_path))
    assert first.stderr == "staqr: compiling kernels; this happens once per installation.\n"
    assert (second.stdout, second.stderr) == ("2.0\n1\n", "")


@pytest.mark.slow
def test_it_works_where_no_cache_can_be_written():
    read_only = (
        "from numba.core import caching\n"
        "def refuse(self): raise PermissionError\n"
        "caching._CacheLocator.ensure_cache_path = refuse\n"
    )
    result = python(read_only + ONE_KERNEL)
    assert result.stdout == "2.0\n"
    assert "NUMBA_CACHE_DIR" in result.stderr


@pytest.mark.slow
def test_no_model_needs_a_compilation_of_its_own():
    for right in ["1", "x + s(z)", "ssvs(x + g)", "s(z, by=g) + lasso(x)", "dpm(1 + z | region)"]:
        quick(f"y ~ {right}", toy(), draws=10, scale=None)
    modules = [module for name, module in sys.modules.items() if name.startswith("staqr.numerics.")]
    kernels = {k for module in modules for k in vars(module).values() if isinstance(k, Dispatcher)}
    assert len(kernels) > 20
    assert [kernel.__name__ for kernel in kernels if len(kernel.signatures) > 1] == []
    # A copy of a callee that is not inlined would stand in for others that round differently.
    for compiled in (overload for kernel in kernels for overload in kernel.overloads.values()):
        functions = compiled.library._get_module_for_linking().functions
        ours = [function.name for function in functions if function.name.startswith("_ZN5staqr")]
        assert ours == [compiled.fndesc.mangled_name]


def test_a_checkout_without_symbolic_links_finds_the_terms(tmp_path):
    for name in ("staqr", "terms"):
        left_out = shutil.ignore_patterns("terms", "datasets", "*.nb?")
        shutil.copytree(ROOT / name, tmp_path / name, ignore=left_out)
    (tmp_path / "staqr/terms").write_text("../terms")  # what git puts in the link's place
    code = "import importlib.machinery as m, staqr\n"  # this finder knows no installed copy
    code += "print(m.PathFinder.find_spec('staqr.terms', staqr.__path__).origin)"
    assert (tmp_path / "terms/__init__.py").samefile(python(code, tmp_path).stdout.strip())


def test_no_name_in_the_source_is_vague():
    for path in [*(ROOT / "staqr").rglob("*.py"), *(ROOT / "terms").glob("*.py")]:
        nodes = list(ast.walk(ast.parse(path.read_text("utf-8"))))
        names = {getattr(node, field, None) for node in nodes for field in ("id", "arg", "attr")}
        assert not names & {"own", "its", "found", "given"}, path
