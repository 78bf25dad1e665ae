"""Snakemake's Slurm executor, with what a campaign of many short jobs needs changed.

As it comes, in version 2.8, it starts two more Snakemakes inside each job, looks at the queue every 40 to 180
seconds, and waits for ever for a job that it has lost sight of, as when the controller restarts.
"""

import shlex
import time
from collections import Counter
from collections.abc import AsyncIterator, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from snakemake_executor_plugin_slurm import Executor
from snakemake_interface_executor_plugins.registry import ExecutorPluginRegistry

from enkf_tasks.driver.logs import describe_job, last_lines
from enkf_tasks.errors import EnkfError
from enkf_tasks.store.atomic import write_text
from enkf_tasks.store.folder import RunFolder
from enkf_tasks.store.slurm_jobs import ask_slurm, job_states

# The queue is looked at after a tenth of the youngest job's age, within these seconds.
_SHORTEST_PAUSE, _LONGEST_PAUSE = 1, 40
_MOST_SUBMISSIONS = 3
_NOT_ITS_FAULT = {
    "BOOT_FAIL": "could not start its node",
    "NODE_FAIL": "lost its node",
    "PREEMPTED": "was preempted",
}
_ENDINGS = _NOT_ITS_FAULT | {
    "CANCELLED": "was cancelled",
    "DEADLINE": "missed its deadline",
    "FAILED": "failed",
    "OUT_OF_MEMORY": "ran out of memory. Raise jobs.slurm.{stage}.memory from {memory} MB",
    "TIMEOUT": "reached its time limit. Raise jobs.slurm.{stage}.time from {minutes} minutes",
}


class CampaignExecutor(Executor):
    def __post_init__(self) -> None:
        super().__post_init__()
        self._lost: Counter[int] = Counter()

    def get_account_arg(self, job: Any) -> Iterator[str]:
        """sbatch knows the default, and checks the name; the plugin's own check needs accounting."""
        account = job.resources.get("slurm_account")
        yield f" -A {shlex.quote(str(account))}" if account else ""

    def format_job_exec(self, job: Any) -> str:
        """The rule's own command, once this node sees the inputs. Listing a folder refreshes NFS's cache."""
        options, patience = job.resources.get("sbatch_options"), self.workflow.execution_settings.latency_wait
        return (
            (f"#SBATCH {options}\n" if options else "")
            + f"for file in {shlex.join(map(str, job.input))}; do for _ in $(seq {patience}); do\n"
            + '    test -e "$file" && break; sleep 1; ls "$(dirname "$file")" >/dev/null\ndone; done\n'
            + f"{job.shellcmd}\n"
        )

    async def check_active_jobs(self, active_jobs: list[Any]) -> AsyncIterator[Any]:
        now = time.monotonic()
        age = now - max((each.aux.setdefault("first_seen", now) for each in active_jobs), default=now)
        self.next_seconds_between_status_checks = min(max(age / 10, _SHORTEST_PAUSE), _LONGEST_PAUSE)
        try:
            states = job_states(self.run_uuid, ended_too=True) if active_jobs else {}
        except EnkfError as error:
            self.logger.warning(f"{error} Asking again soon.")
            states = {each.external_jobid: "UNKNOWN" for each in active_jobs}
        for each in active_jobs:
            # A job that Slurm has forgotten has ended, and Snakemake sees by its files whether it ended well.
            state = states.get(each.external_jobid, "COMPLETED")
            if state == "COMPLETED":
                self.report_job_success(each)
            elif state in _NOT_ITS_FAULT and self._lost[each.job.jobid] < _MOST_SUBMISSIONS - 1:
                self._lost[each.job.jobid] += 1
                with suppress(EnkfError):
                    ask_slurm("scancel", each.external_jobid)  # Or Slurm might requeue it as well.
                self.run_job(each.job)
            elif state in _ENDINGS:
                self.report_job_error(each, self._ending(each, state))
            else:
                yield each

    @staticmethod
    def _ending(submitted: Any, state: str) -> str:
        job = submitted.job
        stage = "forecast" if job.name in ("initial", "initial_truth", "truth") else job.name
        how = _ENDINGS[state].format(
            stage=stage.removeprefix("initial_"),
            memory=job.resources.get("mem_mb"),
            minutes=job.resources.get("runtime"),
        )
        said = last_lines(Path(job.log[0])) + last_lines(submitted.aux["slurm_logfile"])
        return f"Slurm job {submitted.external_jobid} {how}.{said}"

    def report_job_error(self, job_info: Any, msg: str = "", **more: Any) -> None:
        """A job that could say for itself why it failed has done so already."""
        failure, cause = RunFolder(Path()).failure, msg.partition("\n    sbatch call:")[0]
        if not failure.exists():
            with suppress(OSError):
                write_text(failure, f"{cause}\n{describe_job(job_info.job.shellcmd)}")
        super().report_job_error(job_info, msg, **more)


def install() -> None:
    ExecutorPluginRegistry().get_plugin("slurm").executor = CampaignExecutor
