"""Print constraints for pip that pin each dependency to the lower bound that pyproject.toml declares.

The pins are exact, so a bound that cannot be installed is an error. The extra `slurm` is left out: the plugin
needs a recent NumPy and pandas, and is held to one minor version anyway.
"""

import re
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
for requirement in [*project["dependencies"], *project["optional-dependencies"]["distributed"]]:
    if not (found := re.match(r"([\w.-]+)(?:\[.*\])?>=([\d.]+)", requirement)):
        raise SystemExit(f"pyproject.toml: {requirement} has no lower bound. Give it one with >=.")
    print(f"{found[1]}=={found[2]}")
