"""Running a user's shell command."""

import os
import signal
import subprocess
import sys
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

from enkf_tasks.parallel.threads import thread_variables

# A failure anywhere in a pipe or a list fails the whole, as in Snakemake's own rules.
SHELL = ("bash", "-e", "-o", "pipefail", "-c")


def environment(threads: int) -> dict[str, str]:
    """As if the Python environment were activated, with the threads that the config gives the model."""
    path, own = os.environ.get("PATH", os.defpath), os.path.dirname(sys.executable)
    path = path if own in path.split(os.pathsep) else own + os.pathsep + path
    return {**os.environ, **thread_variables(threads), "PATH": path}


def end_with_children(pid: int) -> None:
    import psutil

    with suppress(psutil.Error):
        parent = psutil.Process(pid)
        # Stopped first, so that it starts nothing new as its children end.
        parent.suspend()
        children = parent.children(recursive=True)
        for child in children:
            with suppress(psutil.Error):
                child.terminate()
        # mpirun and srun need a moment to end their tasks on other nodes.
        for child in psutil.wait_procs(children, timeout=2)[1]:
            with suppress(psutil.Error):
                child.kill()
    os.kill(pid, signal.SIGKILL)


def overran(timeout: float | None) -> str:
    return f"it was stopped at its time limit of {timeout:g} s (model.timeout)"


def ending(status: int) -> str:
    if status < 0:
        return f"it was ended by a signal ({signal.strsignal(-status)})"
    return f"it ended with exit code {status}"


def run(
    code: str, variables: Mapping[str, str], folder: Path, log: Path, timeout: float | None
) -> str | None:
    """How it failed, if it did. It stays in our process group, so that whatever ends the run ends it too."""
    with log.open("ab") as output:
        process = subprocess.Popen(
            [*SHELL, code], cwd=folder, env=variables, stdin=subprocess.DEVNULL, stdout=output, stderr=output
        )
    try:
        status = process.wait(timeout)
    except subprocess.TimeoutExpired:
        return overran(timeout)
    finally:
        if process.returncode is None:
            end_with_children(process.pid)
            process.wait()
    return ending(status) if status else None


def tail(log: Path, lines: int = 12) -> str:
    with log.open("rb") as file:
        file.seek(max(log.stat().st_size - 3000, 0))
        return "".join(f"\n  {line}" for line in file.read().decode(errors="replace").splitlines()[-lines:])
