"""Finding the folders that travel with the package."""

from pathlib import Path


def bundled(name: str) -> Path:
    """`workflow`, `resources` or `config`: inside the package in a wheel, beside it in a checkout."""
    package = Path(__file__).resolve().parent
    return package / "_bundled" / name if (package / "_bundled").is_dir() else package.parent / name


def snakefile() -> str:
    """The path of the workflow, for another workflow to import as a module."""
    return str(bundled("workflow") / "Snakefile")
