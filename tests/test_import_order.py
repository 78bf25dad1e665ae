"""The order of imports that CONTRIBUTING.md describes."""

import subprocess
import sys

import grimp
import pytest
from support.helpers import CHECKOUT


@pytest.mark.slow
def test_imports_point_one_way():
    code = "import sys; from importlinter.cli import lint_imports; sys.exit(lint_imports(no_cache=True))"
    done = subprocess.run([sys.executable, "-c", code], cwd=CHECKOUT, capture_output=True, text=True)
    assert done.returncode == 0 and "1 kept" in done.stdout, done.stdout + done.stderr


def test_the_maths_imports_numpy_and_scipy_alone():
    graph = grimp.build_graph("enkf_tasks", include_external_packages=True, cache_dir=None)
    own = graph.find_descendants("enkf_tasks.maths") | {"enkf_tasks.maths"}
    imported = {each for module in own for each in graph.find_modules_directly_imported_by(module)}
    assert imported - own - sys.stdlib_module_names == {"numpy", "scipy"}
