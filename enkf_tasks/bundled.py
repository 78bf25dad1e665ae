"""Finding the workflow, the resources and the demo's config, which are installed along with the code."""

from pathlib import Path


def bundled(name: str) -> Path:
    """Return the folder `workflow`, `resources` or `config`.

    It lies inside the package if that was installed from a wheel, and beside it in a checkout.
    """
    package = Path(__file__).resolve().parent
    return package / "_bundled" / name if (package / "_bundled").is_dir() else package.parent / name


def snakefile() -> str:
    """Return the path of the Snakefile, for another workflow to import as a module."""
    return str(bundled("workflow") / "Snakefile")
