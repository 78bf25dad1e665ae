"""Snakemake's Slurm executor, adapted to a run of many short jobs.

Unchanged, version 2.8 of the plugin starts two more Snakemakes inside each job, and looks at the queue only
every 40 to 180 seconds. It also waits for ever for a job that it has lost sight of, as when the controller
restarts. The methods that are replaced here are not a stable interface, so pyproject.toml admits only that
minor version.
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

# The pause between looks at the queue is a tenth of the youngest job's age, within these bounds in seconds.
_SHORTEST_PAUSE, _LONGEST_PAUSE = 1, 40
_MOST_SUBMISSIONS = 3
# A job that ends in one of these states has done nothing wrong itself.
_WORTH_RESUBMITTING = {
    "BOOT_FAIL": "could not start its node",
    "NODE_FAIL": "lost its node",
    "PREEMPTED": "was preempted",
}
_ENDINGS = _WORTH_RESUBMITTING | {
    "CANCELLED": "was cancelled",
    "DEADLINE": "missed its deadline",
    "FAILED": "failed",
    "OUT_OF_MEMORY": "ran out of memory. Raise jobs.slurm.{stage}.memory from {memory} MB",
    "TIMEOUT": "reached its time limit. Raise jobs.slurm.{stage}.time from {minutes} minutes",
}


class SlurmExecutor(Executor):
    def __post_init__(self) -> None:
        super().__post_init__()
        self._resubmissions: Counter[int] = Counter()

    def get_account_arg(self, job: Any) -> Iterator[str]:
        """Let sbatch choose and check the account. The plugin's own check needs Slurm's accounting."""
        account = job.resources.get("slurm_account")
        yield f" -A {shlex.quote(str(account))}" if account else ""

    def format_job_exec(self, job: Any) -> str:
        """Return a script that waits until the node sees the inputs, and then runs the rule's own command.

        It lists an input's folder while it waits, since that refreshes the cache of an NFS client.
        """
        options, patience = job.resources.get("sbatch_options"), self.workflow.execution_settings.latency_wait
        return (
            (f"#SBATCH {options}\n" if options else "")
            + f"for file in {shlex.join(map(str, job.input))}; do for _ in $(seq {patience}); do\n"
            + '    test -e "$file" && break; sleep 1; ls "$(dirname "$file")" >/dev/null\ndone; done\n'
            + f"{job.shellcmd}\n"
        )

    async def check_active_jobs(self, active_jobs: list[Any]) -> AsyncIterator[Any]:
        """Report the jobs that have ended, resubmit those that lost their node, and yield the rest."""
        now = time.monotonic()
        age = now - max((each.aux.setdefault("first_seen", now) for each in active_jobs), default=now)
        self.next_seconds_between_status_checks = min(max(age / 10, _SHORTEST_PAUSE), _LONGEST_PAUSE)
        try:
            states = job_states(self.run_uuid, ended_too=True) if active_jobs else {}
        except EnkfError as error:
            self.logger.warning(f"{error} Asking again soon.")
            states = {each.external_jobid: "UNKNOWN" for each in active_jobs}
        for each in active_jobs:
            # A job that Slurm has forgotten has ended. Snakemake tells by its outputs whether it succeeded.
            state = states.get(each.external_jobid, "COMPLETED")
            if state == "COMPLETED":
                self.report_job_success(each)
            elif state in _WORTH_RESUBMITTING and self._resubmissions[each.job.jobid] < _MOST_SUBMISSIONS - 1:
                self._resubmissions[each.job.jobid] += 1
                with suppress(EnkfError):
                    ask_slurm("scancel", each.external_jobid)  # Otherwise Slurm might requeue it as well.
                self.run_job(each.job)
            elif state in _ENDINGS:
                self.report_job_error(each, self._describe_ending(each, state))
            else:
                yield each

    @staticmethod
    def _describe_ending(submitted: Any, state: str) -> str:
        job = submitted.job
        stage = "forecast" if job.name in ("initial", "initial_truth", "truth") else job.name
        how = _ENDINGS[state].format(
            stage=stage.removeprefix("initial_"),
            memory=job.resources.get("mem_mb"),
            minutes=job.resources.get("runtime"),
        )
        logs = last_lines(Path(job.log[0])) + last_lines(submitted.aux["slurm_logfile"])
        return f"Slurm job {submitted.external_jobid} {how}.{logs}"

    def report_job_error(self, job_info: Any, msg: str = "", **more: Any) -> None:
        """Write Slurm's account of a failure to logs/failure.txt, unless the job has written its own."""
        failure, cause = RunFolder(Path()).failure, msg.partition("\n    sbatch call:")[0]
        if not failure.exists():
            with suppress(OSError):
                write_text(failure, f"{cause}\n{describe_job(job_info.job.shellcmd)}")
        super().report_job_error(job_info, msg, **more)


def install() -> None:
    """Make `executor: slurm` use the class above, in this process."""
    ExecutorPluginRegistry().get_plugin("slurm").executor = SlurmExecutor
