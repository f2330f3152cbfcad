import os
import subprocess
import sys

from numba.core.dispatcher import Dispatcher

from tests.support import ROOT, quick, toy

ONE_KERNEL = (
    "import numpy as np; from staqr.numerics.laplace import total_loss;"
    "print(total_loss(np.ones(4), np.ones(4), np.full(4, 0.5)))"
)


def python(code, **environment):
    options = {"env": {**os.environ, **environment}, "capture_output": True, "text": True}
    return subprocess.run([sys.executable, "-c", code], cwd=ROOT, check=True, **options)


def test_importing_loads_no_plotting_or_gis_library():
    loaded = python("import sys, staqr; print(*sys.modules)").stdout.split()
    assert not {"matplotlib", "geopandas", "shapely", "sklearn", "xarray"} & set(loaded)


def test_a_kernel_compiles_once_with_a_message(tmp_path):
    first, second = (python(ONE_KERNEL, NUMBA_CACHE_DIR=str(tmp_path)) for _ in range(2))
    assert "compiling kernels; this happens once per installation" in first.stderr
    assert (second.stdout, second.stderr) == ("2.0\n", "")


def test_it_works_where_no_cache_can_be_written():
    read_only = (
        "from numba.core import caching\n"
        "def refuse(self): raise PermissionError\n"
        "caching._CacheLocator.ensure_cache_path = refuse\n"
    )
    result = python(read_only + ONE_KERNEL)
    assert result.stdout == "2.0\n"
    assert "NUMBA_CACHE_DIR" in result.stderr


def test_no_model_needs_a_compilation_of_its_own():
    for right in ["1", "x + s(z)", "ssvs(x + g)", "s(z, by=g) + lasso(x)", "dpm(1 + z | region)"]:
        quick(f"y ~ {right}", toy(), draws=10, scale=None)
    modules = [module for name, module in sys.modules.items() if name.startswith("staqr.numerics.")]
    kernels = {k for module in modules for k in vars(module).values() if isinstance(k, Dispatcher)}
    assert len(kernels) > 20
    assert [kernel.__name__ for kernel in kernels if len(kernel.signatures) > 1] == []
