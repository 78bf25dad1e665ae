"""The recipes of CONTRIBUTING.md, taken from its text."""

import os
import re
import shutil
import subprocess
import types

from support.helpers import CHECKOUT, ENKF


def _recipe(title):
    section = (CHECKOUT / "CONTRIBUTING.md").read_text().split(f"### {title}\n")[1].split("\n##")[0]
    (code,) = re.findall(r"```python\n(.*?)```", section, re.DOTALL)
    return code, " ".join(section.split())


def recipe_module(title):
    """Return the recipe's file as a module of this process."""
    module = types.ModuleType("recipe")
    exec(_recipe(title)[0], vars(module))
    return module


def follow(title, folder):
    """Follow a recipe in a copy of the package, and return a function that runs `enkf` from that copy."""
    (code, text), copy = _recipe(title), folder / "checkout"
    for name in ("enkf_tasks", "workflow", "resources"):
        shutil.copytree(CHECKOUT / name, copy / name)
    name, package = re.search(r"rite the file `(\S+)` in `(\S+)`", text).groups()
    with (copy / package / name).open("x") as file:
        file.write(code)
    line, end, table, path = re.search(
        r"Add the line `(\S+)` at the (start|end) of `(\w+)` in `(\S+)`", text
    ).groups()
    before = rf"^{table}\b.* = \(\n" + ("" if end == "start" else r"(    .*\n)*")
    changed, count = re.subn(before, lambda at: f"{at[0]}    {line}\n", (copy / path).read_text(), flags=re.M)
    assert count == 1
    (copy / path).write_text(changed)

    def enkf(*arguments, fails=False):
        environment = os.environ | {"PYTHONPATH": str(copy)}
        command = [*ENKF, *map(str, arguments)]
        done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
        assert (done.returncode != 0) == fails, done.stdout + done.stderr
        return done.stdout + done.stderr

    return enkf
