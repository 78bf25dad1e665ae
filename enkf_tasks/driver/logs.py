"""The logs of a run: removing the old ones, and finding out from them why the run stopped."""

import re
import shutil
import signal
from contextlib import suppress
from pathlib import Path

from enkf_tasks.errors import EnkfError, explain_full_disk
from enkf_tasks.models.process import tail
from enkf_tasks.store.folder import RunFolder
from enkf_tasks.store.forecasts import EXTENDED, ForecastFolder

KEPT_CYCLES = 10


def snakemake_log(folder: RunFolder) -> Path:
    return folder.logs / "snakemake.log"


def prune_logs(folder: RunFolder, finished: int, jobs_running: bool) -> None:
    """Remove the logs of all but the last finished cycles and, unless jobs are running, the empty logs."""
    for log in folder.logs.glob("*.log"):
        cycle = re.search(r"_(\d{6})[_.]", log.name)
        old = bool(cycle and int(cycle[1]) <= finished - KEPT_CYCLES)
        if cycle and EXTENDED in log.name and ForecastFolder.of(folder, int(cycle[1])).given_up.exists():
            continue
        with suppress(FileNotFoundError):
            if not jobs_running:
                needless = old or not log.stat().st_size
            else:
                # The reanalysis of an old cycle may still be running, or the forecast from it.
                needless = old and not any(word in log.name for word in ("reanalysis", "pass_", EXTENDED))
            if needless:
                log.unlink()


def forget_snakemake(folder: RunFolder) -> None:
    """Remove Snakemake's own locks and records, which after a kill would keep it from starting.

    They are not needed, since the folder has its own lock and every file that exists is whole.
    """
    for name in ("locks", "incomplete", "metadata", "slurm_logs", "tmp.*"):
        for records in folder.path.glob(f".snakemake/{name}"):
            shutil.rmtree(records, ignore_errors=True)


def last_lines(log: Path, count: int = 8) -> str:
    """Return the end of a log as indented lines for a message, or nothing if there is no such log."""
    return tail(log, count) if log.exists() else ""


def describe_job(command: str) -> str:
    """Return a sentence that names the job of a rule's command.

    For `python -m enkf_tasks.driver.job TOKEN 1 forecast cycle=000002 members=0001-0004 > log`, it is
    "(In the job: forecast, cycle 2, members 1-4.)"
    """
    stage, *given = command.rpartition("enkf_tasks.driver.job ")[2].partition(" >")[0].split()[2:]
    words = [
        re.sub(r"\b0+(?=\d)", "", each.replace("=", " ")) for each in given if not each.startswith("until=")
    ]
    if stage not in ("cycles", "helper"):
        words.insert(0, stage)
    return f"(In the job: {', '.join(words)}.)"


def _killed_job(log: str) -> str | None:
    """Describe the job that, by Snakemake's log, was ended by a signal; None if there is no such job."""
    found = re.search(r"(enkf_tasks\.driver\.job [^\n]*?2>&1)' died with <Signals\.\w+: (\d+)>", log)
    if not found:
        return None
    number = int(found[2])
    hint = (
        " `dmesg` shows whether the system did that for lack of memory." if number == signal.SIGKILL else ""
    )
    return f"A job was ended by a signal ({signal.strsignal(number)}).{hint}\n{describe_job(found[1])}"


def explain_stop(folder: RunFolder, status: int) -> EnkfError:
    """Return the error that tells the user why Snakemake ended with this exit status."""
    log = snakemake_log(folder)
    # A full disk is looked for first, since neither Snakemake nor the job could have written that down.
    cause = explain_full_disk(folder.path)
    if not cause and folder.failure.exists():
        cause = folder.failure.read_text(encoding="utf-8")
    if not cause and status < 0:
        cause = f"Snakemake was ended by a signal ({signal.strsignal(-status)})."
    cause = cause or _killed_job(log.read_text(errors="replace"))
    cause = cause or f"Snakemake stopped, and no job has said why. Its log ends:{last_lines(log, 20)}"
    return EnkfError(
        f"{cause}\nFinished cycles are kept, and the same command goes on from there. The logs are in"
        f" {folder.logs}."
    )
