"""The entry point of every job. Each rule runs it in the results folder, as:

    python -m enkf_tasks.driver.job TOKEN THREADS STAGE [cycle=K] [cycles=K-L] [members=I-J] [until=K]
    [iteration=P]

TOKEN identifies the run that holds the folder's lock, so that a job left over from an earlier run does
nothing.
"""

import gc
import os
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from importlib import import_module
from pathlib import Path

from enkf_tasks.driver.fork_server import REPORT_ADDRESS, hand_over, serve
from enkf_tasks.errors import explain
from enkf_tasks.parallel.threads import use_one_blas_thread


def _stage_function(stage: str, token: str) -> Callable[..., None]:
    """Import only the stage that is asked for, and return its function."""
    if stage not in ("cycles", "helper"):
        return getattr(import_module(f"enkf_tasks.stages.{stage}"), stage)
    from enkf_tasks.driver.batch import help_with_cycles, run_cycles

    command = [sys.executable, "-m", "enkf_tasks.driver.job", token]
    return partial(run_cycles, command=command) if stage == "cycles" else help_with_cycles


def _is_finished(cycle: int) -> bool:
    from enkf_tasks.store.folder import RunFolder
    from enkf_tasks.store.progress import FINISHED

    return RunFolder(Path.cwd()).has(cycle, FINISHED)


def main(token: str, threads: str, stage: str, *assignments: str) -> int:
    """Run one stage, and return the exit status. The cause of a failure is written to logs/failure.txt."""
    from enkf_tasks.store.lock import JobLock, adapt_hdf5_locking

    use_one_blas_thread()
    adapt_hdf5_locking(Path("run.json"))
    given = dict(assignment.split("=") for assignment in assignments)
    if "until" in given and _is_finished(int(given["until"])):
        # The run now waits for this job, which on a busy machine would crawl at the lowest priority.
        return 0
    if threads == "0":
        # A job that Snakemake has given no core takes only the time that the other jobs leave.
        os.nice(19)
    # Garbage collection over the imported modules, here and at exit, would be a tenth of a short job.
    gc.disable()
    from enkf_tasks.stages import Job
    from enkf_tasks.store.atomic import write_text
    from enkf_tasks.store.folder import RunFolder, parse_batch

    work = _stage_function(stage, token)
    gc.freeze()
    gc.enable()
    folder = RunFolder(Path.cwd())
    lock = JobLock(folder.path, token)
    arguments = {
        name: int(text) if name in ("cycle", "until", "iteration") else parse_batch(text)
        for name, text in given.items()
    }
    try:
        with Job(folder, max(int(threads), 1), lock.stop_if_replaced) as job:
            work(job, **arguments)
    except Exception as error:
        import traceback

        from enkf_tasks.driver.logs import describe_job

        with suppress(OSError):
            traceback.print_exc()
        cause = explain(error, folder.path) or f"{type(error).__name__}: {error}"
        which_job = describe_job(" ".join([token, threads, stage, *assignments]))
        with suppress(OSError):
            write_text(folder.failure, f"{cause}\n{which_job}")
        return 1
    gc.freeze()
    return 0


def main_of_fork_server() -> None:
    """Serve jobs. Each fork of the server comes back from `serve`, and runs its job."""
    listening, read_end, *modules = sys.argv[1:]
    sys.exit(main(*serve(int(listening), int(read_end), modules)))


if __name__ == "__main__":
    if sys.argv[3:] == ["report"]:
        hand_over(sys.argv[1:], REPORT_ADDRESS)
    hand_over(sys.argv[1:])
    sys.exit(main(*sys.argv[1:]))
