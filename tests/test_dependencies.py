"""pyproject.toml declares what is imported, and nothing else."""

import ast
import sys
import tomllib

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name
from support.helpers import CHECKOUT

PROJECT = tomllib.loads((CHECKOUT / "pyproject.toml").read_text())["project"]
EXTRAS = PROJECT["optional-dependencies"]
FOR_DEVELOPERS = ("test", "dev")
# The distributions whose names are not those of their modules. Python's `zoneinfo` reads tzdata where the
# system has no time zones of its own.
DISTRIBUTIONS = {
    "PIL": "pillow",
    "dateutil": "python-dateutil",
    "markdown_it": "markdown-it-py",
    "yaml": "pyyaml",
    "zoneinfo": "tzdata",
}


def declared(*lists):
    return {canonicalize_name(Requirement(each).name) for requirements in lists for each in requirements}


def modules_in(path):
    """Yield the modules that a file imports, and those that it looks for with `find_spec`."""
    for node in ast.walk(ast.parse(path.read_bytes())):
        match node:
            case ast.Import(names=names):
                yield from (each.name for each in names)
            case ast.ImportFrom(module=module, level=0):
                yield module
            case ast.Call(ast.Name("find_spec") | ast.Attribute(attr="find_spec"), [ast.Constant(module)]):
                yield module


def imported(*folders):
    """Return the outside distributions that the code below these folders uses."""
    paths = [path for folder in folders for path in (CHECKOUT / folder).rglob("*.py")]
    # A script may import the files beside it.
    outside = {
        name
        for path in paths
        for name in {module.partition(".")[0] for module in modules_in(path)}
        if not path.with_name(f"{name}.py").exists() or path.with_name("__init__.py").exists()
    }
    ours = {"enkf_tasks", "benchmarks", "reproductions", "support"}
    names = {DISTRIBUTIONS.get(name, name) for name in outside - ours} - sys.stdlib_module_names
    return set(map(canonicalize_name, names))


def test_the_dependencies_are_just_what_the_package_and_its_examples_import():
    for_users = [each for name, each in EXTRAS.items() if name not in FOR_DEVELOPERS]
    assert imported("enkf_tasks", "resources") == declared(PROJECT["dependencies"], *for_users)


def test_what_the_tests_and_benchmarks_import_is_declared():
    everything = declared(PROJECT["dependencies"], *EXTRAS.values())
    assert imported("tests", "benchmarks", "reproductions") - everything == set()
