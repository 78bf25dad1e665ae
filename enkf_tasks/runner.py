"""Driving Snakemake, a segment at a time, until the report is made."""

import os
import shutil
import subprocess
import sys
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path

from enkf_tasks.bundled import bundled
from enkf_tasks.config.load import ConfigFile
from enkf_tasks.errors import EnkfError
from enkf_tasks.rules import DRIVEN, begin_segment, tidy_up
from enkf_tasks.settings import Plan
from enkf_tasks.storage.folder import RunFolder

_POLL_SECONDS = 0.25


def snakemake_arguments(file: ConfigFile, profile: str | None, given: Sequence[str]) -> list[str]:
    if not profile:
        return list(given)
    return ["--profile", str(Path(profile).absolute()) if Path(profile).exists() else profile, *given]


def _snakemake(folder: RunFolder, cores: int, arguments: Sequence[str], tick: Callable[[], None]) -> int:
    watched, held = os.pipe()
    command = [sys.executable, "-m", "snakemake", "--snakefile", str(bundled("workflow") / "Snakefile")]
    command += ["--config", f"{DRIVEN}={watched}", "--cores", str(cores), *arguments]
    folder.logs.mkdir(exist_ok=True)
    try:
        with (folder.logs / "snakemake.log").open("w") as log:
            process = subprocess.Popen(
                command, cwd=folder.path, stdin=subprocess.DEVNULL, stdout=log, stderr=log, pass_fds=[watched]
            )
        while process.poll() is None:
            with suppress(subprocess.TimeoutExpired):
                process.wait(_POLL_SECONDS)
            tick()
        return process.returncode
    finally:
        os.close(held)
        os.close(watched)


def _failure(folder: RunFolder) -> EnkfError:
    if folder.failure.exists():
        cause = folder.failure.read_text(encoding="utf-8")
    else:
        lines = (folder.logs / "snakemake.log").read_text(errors="replace").splitlines()
        cause = (
            "Snakemake or one of its jobs stopped without a message of ours. Its log ends:\n  "
            + "\n  ".join(lines[-20:])
        )
    return EnkfError(f"{cause}\nFinished cycles are kept. The logs are in {folder.logs}.")


def run_segments(
    folder: RunFolder, plan: Plan, cores: int, arguments: Sequence[str], tick: Callable[[], None]
) -> bool:
    """The caller holds the lock. Returns false if `arguments` kept Snakemake from doing the work."""
    previous = None
    while segment := begin_segment(folder, plan):
        if segment == previous:
            return False
        code = _snakemake(folder, cores, arguments, tick)
        tidy_up(folder)
        shutil.rmtree(folder.path / ".snakemake" / "log", ignore_errors=True)
        if code:
            raise _failure(folder)
        previous = segment
    return True
