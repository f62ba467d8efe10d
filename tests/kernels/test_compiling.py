import os
import pkgutil
import shutil
import subprocess
import sys
from importlib import import_module

import pytest
from numba.core.dispatcher import Dispatcher

import xda.kernels
from xda.kernels import compiling


def test_works_on_a_plain_processor_with_nowhere_to_cache(tmp_path):
    """Source without a file cannot be cached, just as a read-only installation cannot."""
    script = """
import numpy as np
from xda.kernels.compiling import kernel
from xda.kernels.product import product

assert kernel(lambda x: x + 1)(1) == 2
A, C = np.random.default_rng(0).normal(size=(5, 24)), np.ones((24, 24))
product(A, A, C, 5, True, True)
np.testing.assert_allclose(C, 1 + A.T @ A, atol=1e-13)
"""
    settings = {"NUMBA_CPU_NAME": "generic", "NUMBA_CACHE_DIR": str(tmp_path)}
    subprocess.run(
        [sys.executable, "-"], input=script.encode(), env=os.environ | settings, check=True
    )


@pytest.fixture
def run(tmp_path):
    """Calls a kernel that calls another file's, in a new process and a copy of the package."""
    package = tmp_path / "xda" / "kernels"
    package.mkdir(parents=True)
    (package.parent / "__init__.py").touch()
    shutil.copy(compiling.__file__, package)
    header = f"from {compiling.__name__} import kernel\n"
    (package / "inner.py").write_text(f"{header}@kernel\ndef inner(x): return x + 1")
    (package / "outer.py").write_text(
        f"{header}from xda.kernels.inner import inner\n@kernel\ndef outer(x): return 2 * inner(x)"
    )
    script = "from xda.kernels.outer import outer; print(outer(1), len(outer.stats.cache_hits))"
    settings = {"NUMBA_CACHE_DIR": str(tmp_path / "cache"), "PYTHONDONTWRITEBYTECODE": "1"}

    def run():
        command = [sys.executable, "-c", script]
        printed = subprocess.check_output(command, cwd=tmp_path, env=os.environ | settings)
        return tuple(map(int, printed.split()))

    return run


def test_the_cache_serves_until_any_kernel_changes_or_its_file_is_damaged(run, tmp_path):
    assert [run(), run()] == [(4, 0), (4, 1)]
    files = sorted(tmp_path.glob("cache/*/*"))

    # Neither its length nor its date gives the edit away.
    inner = tmp_path / "xda" / "kernels" / "inner.py"
    before = inner.stat()
    inner.write_text(inner.read_text().replace("x + 1", "x + 2"))
    os.utime(inner, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert run() == (6, 0)
    assert sorted(tmp_path.glob("cache/*/*")) == files

    for file in files:
        file.write_bytes(file.read_bytes()[:-100])
    assert run() == (6, 0)


def test_no_kernel_leaves_the_order_of_its_arithmetic_to_the_compiler():
    modules = pkgutil.walk_packages(xda.kernels.__path__, "xda.kernels.")
    found = [each for module in modules for each in vars(import_module(module.name)).values()]
    kernels = [each for each in found if isinstance(each, Dispatcher)]
    assert len(kernels) > 40
    assert [each for each in kernels if each.targetoptions.get("fastmath")] == []
