"""The entry point of the Snakemake process that `enkf run` starts for each segment, in the results folder:

    python -m enkf_tasks.driver.start_snakemake DESCRIPTOR TOKEN slurm|other [Snakemake's arguments]

DESCRIPTOR is the read end of a pipe from `enkf run`, and TOKEN identifies the run that holds the folder's
lock.
"""

import gc
import os
import sys
import threading
from pathlib import Path

from enkf_tasks.store.lock import JobLock


def _end_with_driver(descriptor: int) -> None:
    """Exit once the pipe from `enkf run` closes. If that was killed, Snakemake must start no more jobs."""
    os.read(descriptor, 1)
    os._exit(1)


def main(descriptor: str, token: str, profile: str, *arguments: str) -> None:
    threading.Thread(target=_end_with_driver, args=[int(descriptor)], daemon=True).start()
    _held = JobLock(Path.cwd(), token)
    # Garbage collection during the imports would take a third of Snakemake's start-up time.
    gc.disable()
    import snakemake.cli

    if profile == "slurm":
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
    main(*sys.argv[1:])
