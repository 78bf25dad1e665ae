"""What each rule runs, in the results folder:

python -m enkf_tasks.driver.job TOKEN THREADS STAGE [cycle=K] [cycles=K-L] [members=I-J]
"""

import gc
import sys
from contextlib import suppress
from pathlib import Path

from enkf_tasks.driver.fork_server import hand_over, serve
from enkf_tasks.errors import explain
from enkf_tasks.parallel.threads import use_one_blas_thread


def main(token: str, threads: str, stage: str, *assignments: str) -> int:
    use_one_blas_thread()
    # Searching the imported modules for garbage, now and at the end, would be a tenth of a short job.
    gc.disable()
    from enkf_tasks.stages.cycle import Stages
    from enkf_tasks.store.atomic import write_text
    from enkf_tasks.store.folder import RunFolder, parse_batch
    from enkf_tasks.store.lock import JobLock

    gc.freeze()
    gc.enable()
    folder = RunFolder(Path.cwd())
    lock = JobLock(folder.path, token)
    given = dict(assignment.split("=") for assignment in assignments)
    arguments = {name: int(text) if name == "cycle" else parse_batch(text) for name, text in given.items()}
    try:
        job = [sys.executable, "-m", "enkf_tasks.driver.job", token]
        with Stages(folder, int(threads), lock.stop_if_replaced, job) as stages:
            getattr(stages, stage)(**arguments)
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
