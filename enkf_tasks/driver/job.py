"""What each rule runs, in the results folder:

python -m enkf_tasks.driver.job TOKEN THREADS STAGE [cycle=K] [cycles=K-L] [members=I-J]
"""

import gc
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from importlib import import_module
from pathlib import Path

from enkf_tasks.driver.fork_server import hand_over, serve
from enkf_tasks.errors import explain
from enkf_tasks.parallel.threads import use_one_blas_thread


def _find(stage: str, token: str) -> Callable[..., None]:
    """Import only the stage that is asked for, and return its function."""
    if stage not in ("cycles", "helper"):
        return getattr(import_module(f"enkf_tasks.stages.{stage}"), stage)
    from enkf_tasks.driver.batch import help_with_cycles, run_cycles

    command = [sys.executable, "-m", "enkf_tasks.driver.job", token]
    return partial(run_cycles, command=command) if stage == "cycles" else help_with_cycles


def main(token: str, threads: str, stage: str, *assignments: str) -> int:
    use_one_blas_thread()
    # Searching the imported modules for garbage, now and at the end, would be a tenth of a short job.
    gc.disable()
    from enkf_tasks.stages import Job
    from enkf_tasks.store.atomic import write_text
    from enkf_tasks.store.folder import RunFolder, parse_batch
    from enkf_tasks.store.lock import JobLock

    work = _find(stage, token)
    gc.freeze()
    gc.enable()
    folder = RunFolder(Path.cwd())
    lock = JobLock(folder.path, token)
    given = dict(assignment.split("=") for assignment in assignments)
    arguments = {name: int(text) if name == "cycle" else parse_batch(text) for name, text in given.items()}
    try:
        with Job(folder, int(threads), lock.stop_if_replaced) as job:
            work(job, **arguments)
    except Exception as error:
        import traceback

        from enkf_tasks.driver.logs import describe_job

        with suppress(OSError):
            traceback.print_exc()
        known = explain(error, folder.path)
        what = describe_job(" ".join([token, threads, stage, *assignments]))
        with suppress(OSError):
            write_text(folder.failure, f"{known or f'{type(error).__name__}: {error}'}\n{what}")
        return 1
    gc.freeze()
    return 0


def main_when_warm() -> None:
    listening, watched, *modules = sys.argv[1:]
    sys.exit(main(*serve(int(listening), int(watched), modules)))


if __name__ == "__main__":
    hand_over(sys.argv[1:])
    sys.exit(main(*sys.argv[1:]))
