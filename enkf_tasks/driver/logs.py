"""The logs of a run: keeping them few, and reading from them why it stopped."""

import re
import shutil
import signal
from contextlib import suppress
from pathlib import Path

from enkf_tasks.errors import EnkfError, explain_full_disk
from enkf_tasks.models.process import tail
from enkf_tasks.store.folder import RunFolder

KEPT_CYCLES = 10


def snakemake_log(folder: RunFolder) -> Path:
    return folder.logs / "snakemake.log"


def prune_logs(folder: RunFolder, finished: int, jobs_running: bool) -> None:
    """Remove the logs of all but the last finished cycles, and those that are empty."""
    for log in folder.logs.glob("*.log"):
        cycle = re.search(r"_(\d{6})[_.]", log.name)
        old = bool(cycle and int(cycle[1]) <= finished - KEPT_CYCLES)
        with suppress(FileNotFoundError):
            if not jobs_running:
                needless = old or not log.stat().st_size
            else:
                # The reanalysis of an old cycle may be running now.
                needless = old and not log.name.startswith("reanalysis")
            if needless:
                log.unlink()


def forget_snakemake(folder: RunFolder) -> None:
    """Our lock and our whole files make Snakemake's records needless, and after a kill they block it."""
    for name in ("locks", "incomplete", "metadata", "slurm_logs", "tmp.*"):
        for records in folder.path.glob(f".snakemake/{name}"):
            shutil.rmtree(records, ignore_errors=True)


def last_lines(log: Path, count: int = 8) -> str:
    """Each indented, on a line of its own; nothing if there is no such log."""
    return tail(log, count) if log.exists() else ""


def describe_job(command: str) -> str:
    """From 'python -m enkf_tasks.driver.job TOKEN 1 forecast cycle=000002 members=0001-0004 > log'."""
    stage, *given = command.rpartition("enkf_tasks.driver.job ")[2].partition(" >")[0].split()[2:]
    words = [re.sub(r"\b0+(?=\d)", "", each.replace("=", " ")) for each in given]
    return f"(In the job: {', '.join(words if stage in ('cycles', 'helper') else [stage, *words])}.)"


def _killed_job(log: str) -> str | None:
    found = re.search(r"(enkf_tasks\.driver\.job [^\n]*?2>&1)' died with <Signals\.\w+: (\d+)>", log)
    if not found:
        return None
    number = int(found[2])
    hint = " The system does that when memory runs out." * (number == signal.SIGKILL)
    return f"A job was ended by a signal ({signal.strsignal(number)}).{hint}\n{describe_job(found[1])}"


def explain_stop(folder: RunFolder, status: int) -> EnkfError:
    """Why Snakemake ended with this status. On a full disk, neither it nor the job could write that down."""
    log = snakemake_log(folder)
    cause = explain_full_disk(folder.path)
    if not cause and folder.failure.exists():
        cause = folder.failure.read_text(encoding="utf-8")
    if not cause and status < 0:
        cause = f"Snakemake was ended by a signal ({signal.strsignal(-status)})."
    cause = cause or _killed_job(log.read_text(errors="replace"))
    cause = cause or f"Snakemake stopped without a message of ours. Its log ends:{last_lines(log, 20)}"
    return EnkfError(
        f"{cause}\nFinished cycles are kept, and the same command goes on from there. The logs are in"
        f" {folder.logs}."
    )
