"""The Snakemake process of one segment, which is started before its work is known.

Importing Snakemake takes about as long as `enkf run` needs to import its own modules and to read the inputs.
So `enkf run` first starts this module as a process, which imports Snakemake and then waits on a pipe. Over
that comes one request, which says what to run and where. The process ends when the pipe closes.
"""

import gc
import marshal
import os
import subprocess
import sys
import threading
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Self

from enkf_tasks.store.lock import JobLock


class SnakemakeProcess:
    """A process that waits for `begin`. Leaving its block ends it, if it still waits."""

    def __init__(self) -> None:
        read_end, write_end = os.pipe()
        null, command = subprocess.DEVNULL, [sys.executable, "-P", "-m", __name__, str(read_end)]
        self.process = subprocess.Popen(command, stdin=null, stdout=null, stderr=null, pass_fds=[read_end])
        os.close(read_end)
        self._pipe, self._begun = os.fdopen(write_end, "wb"), False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if not self._begun:
            self.process.kill()
            self.process.wait()
        with suppress(BrokenPipeError):
            self._pipe.close()

    @property
    def waiting(self) -> bool:
        return not self._begun and self.process.poll() is None

    def begin(self, folder: Path, log: Path, token: str, slurm: bool, arguments: Sequence[str]) -> None:
        """Have Snakemake run in a results folder, whose lock the run with this `token` holds."""
        self._begun, places = True, [str(path.absolute()) for path in (folder, log)]
        log.write_bytes(b"")
        # If the process has died, the caller learns that from its exit status.
        with suppress(BrokenPipeError):
            marshal.dump((*places, token, slurm, list(arguments), dict(os.environ)), self._pipe)
            self._pipe.flush()


def _end_with_driver(descriptor: int) -> None:
    """Exit once the pipe from `enkf run` closes. If that was killed, Snakemake must start no more jobs."""
    os.read(descriptor, 1)
    os._exit(1)


def main(descriptor: int) -> None:
    # Garbage collection during the imports would take a third of Snakemake's start-up time.
    gc.disable()
    # If this fails, the import below fails again, and then there is a log to say why.
    with suppress(Exception):
        import snakemake.cli
    with open(descriptor, "rb", closefd=False) as pipe:
        folder, log, token, slurm, arguments, environment = marshal.load(pipe)
    threading.Thread(target=_end_with_driver, args=[descriptor], daemon=True).start()
    with open(log, "ab") as opened:
        for stream in (1, 2):
            os.dup2(opened.fileno(), stream)
    os.chdir(folder)
    os.environ.clear()
    os.environ.update(environment)
    _held = JobLock(Path.cwd(), token)
    import snakemake.cli

    if slurm:
        from enkf_tasks.driver.slurm_executor import install

        install()
    gc.freeze()
    gc.enable()
    sys.argv[1:] = arguments
    try:
        snakemake.cli.main()
    finally:
        # Snakemake's limit on jobs per second leaves timers running, for which Python would wait at exit.
        for thread in threading.enumerate():
            if isinstance(thread, threading.Timer):
                thread.cancel()


if __name__ == "__main__":
    main(int(sys.argv[1]))
