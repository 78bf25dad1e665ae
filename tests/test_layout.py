"""The shape of the package that CONTRIBUTING.md describes."""

import ast
import re
import subprocess
import sys
from graphlib import TopologicalSorter

import grimp
import pytest
from support.helpers import CHECKOUT

from enkf_tasks.maths.schemes import SCHEMES

PACKAGE = CHECKOUT / "enkf_tasks"


@pytest.fixture(scope="module")
def imports():
    """Those inside functions and under TYPE_CHECKING count too."""
    return grimp.build_graph("enkf_tasks", include_external_packages=True, cache_dir=None)


@pytest.mark.slow
def test_the_folders_import_in_the_order_that_pyproject_lists():
    code = "import sys; from importlinter.cli import lint_imports; sys.exit(lint_imports(no_cache=True))"
    done = subprocess.run([sys.executable, "-c", code], cwd=CHECKOUT, capture_output=True, text=True)
    assert done.returncode == 0 and "1 kept" in done.stdout, done.stdout + done.stderr


def test_no_modules_import_each_other_in_a_circle(imports):
    # The package itself is left out. It offers `open_run` lazily, and its modules ask it for the version.
    own = imports.find_descendants("enkf_tasks")
    needs = {module: imports.find_modules_directly_imported_by(module) & own for module in own}
    assert len(list(TopologicalSorter(needs).static_order())) == len(own) > 100


def test_the_maths_imports_numpy_and_scipy_alone(imports):
    own = imports.find_descendants("enkf_tasks.maths") | {"enkf_tasks.maths"}
    imported = {each for module in own for each in imports.find_modules_directly_imported_by(module)}
    assert imported - own - sys.stdlib_module_names == {"numpy", "scipy"}


def test_stages_has_a_module_for_each_rule_and_no_other():
    rules = "".join(path.read_text() for path in (CHECKOUT / "workflow/rules").glob("*.smk"))
    called = set(re.findall(r"\{threads\} ([a-z_]+)", rules))
    modules = {path.stem for path in (PACKAGE / "stages").glob("*.py")} - {"__init__"}
    assert modules - {"cycle"} == called - {"cycles"}


@pytest.mark.slow
def test_no_scheme_is_named_outside_its_own_module():
    # `none` is also a method of inflation, and a position.
    names, found = set(SCHEMES) - {"none"}, []
    for path in PACKAGE.rglob("*.py"):
        # maths/__init__.py lists the public functions, some of which have a scheme's name.
        if path.parent.name != "schemes" and path != PACKAGE / "maths/__init__.py":
            constants = (
                node for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, ast.Constant)
            )
            found += [f"{path}:{node.lineno}" for node in constants if node.value in names]
    assert not found


@pytest.mark.slow
def test_no_function_changes_a_global():
    """A switch for the whole process would change what other threads read and write."""
    trees = {path: ast.parse(path.read_text()) for path in PACKAGE.rglob("*.py")}
    assert not [
        path for path, tree in trees.items() if any(isinstance(n, ast.Global) for n in ast.walk(tree))
    ]
