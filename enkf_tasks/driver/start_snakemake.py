"""Snakemake, as `enkf run` starts it in the results folder:

python -m enkf_tasks.driver.start_snakemake DESCRIPTOR TOKEN slurm|other [Snakemake's arguments]
"""

import gc
import os
import sys
import threading
from pathlib import Path

from enkf_tasks.store.lock import JobLock


def _end_with_driver(descriptor: int) -> None:
    """`enkf run` holds the other end of a pipe. If it is killed, this Snakemake must start no more jobs."""
    os.read(descriptor, 1)
    os._exit(1)


def main(descriptor: str, token: str, profile: str, *arguments: str) -> None:
    threading.Thread(target=_end_with_driver, args=[int(descriptor)], daemon=True).start()
    _held = JobLock(Path.cwd(), token)
    # Searching the imported modules for garbage would be a third of Snakemake's start.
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
        # Its limit on jobs per second leaves timers, for which Python would wait.
        for thread in threading.enumerate():
            if isinstance(thread, threading.Timer):
                thread.cancel()


if __name__ == "__main__":
    main(*sys.argv[1:])
