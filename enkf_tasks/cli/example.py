"""`enkf example`: listing the examples, and writing one as a folder that is ready to run."""

import inspect
import runpy
import shlex
import shutil
import tempfile
from pathlib import Path

from enkf_tasks.bundled import bundled
from enkf_tasks.errors import EnkfError, suggest


def list_examples() -> dict[str, str]:
    """Return each example's name, with the title of its README."""
    readmes = sorted((bundled("resources") / "examples").glob("*/README.md"))
    return {
        path.parent.name: path.read_text(encoding="utf-8").splitlines()[0].lstrip("# ") for path in readmes
    }


def write_example(name: str, target: Path, data: Path | None) -> None:
    """Copy an example's files. If it has a prepare.py, `prepare(folder[, data])` then makes the inputs."""
    if name not in list_examples():
        raise EnkfError(f"There is no example '{name}'. {suggest(name, list_examples())}")
    if target.exists() and (not target.is_dir() or any(target.iterdir())):
        raise EnkfError(f"{target} already exists. Give an empty or a new folder: enkf example {name} FOLDER")
    source = bundled("resources") / "examples" / name
    script = source / "prepare.py"
    prepare = runpy.run_path(str(script))["prepare"] if script.exists() else lambda folder: None
    options = {"data": data} if "data" in inspect.signature(prepare).parameters else {}
    if data and not options:
        raise EnkfError(f"The example '{name}' takes no --data. Leave it out.")
    # The example is made in a temporary folder first, so that a bad data file leaves nothing behind.
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        for path in (path for path in source.iterdir() if path.is_file()):
            shutil.copyfile(path, folder / path.name)
        prepare(folder, **options)
        if name == "demo":
            config = (bundled("config") / "config.yaml").read_text(encoding="utf-8")
            (folder / "config.yaml").write_text(
                config.replace("output: ../results", "output: results"), encoding="utf-8"
            )
        target.mkdir(parents=True, exist_ok=True)
        for path in folder.iterdir():
            shutil.move(path, target / path.name)


def example(name: str | None, folder: Path | None, data: Path | None) -> None:
    if name is None:
        if data:
            raise EnkfError("--data needs an example to go with it, as in: enkf example sst --data FILE")
        for each, title in list_examples().items():
            print(f"{each:12} {title}")
        return
    folder = folder or Path(name)
    write_example(name, folder, data)
    print(f"Wrote {folder}. Run it with:\n  enkf run {shlex.quote(str(folder / 'config.yaml'))}")
