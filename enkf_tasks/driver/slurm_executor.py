"""Snakemake's Slurm executor, adapted to a run of many short jobs.

Unchanged, version 2.8 of the plugin starts two more Snakemakes inside each job, and looks at the queue only
every 40 to 180 seconds. It also waits for ever for a job that it has lost sight of, as when the controller
restarts, and fails a job at the first error of sbatch. The methods that are replaced here are not a stable
interface, so pyproject.toml admits only that minor version.
"""

import shlex
import threading
import time
from collections import Counter
from collections.abc import AsyncIterator, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from snakemake.exceptions import WorkflowError
from snakemake_executor_plugin_slurm import Executor
from snakemake_executor_plugin_slurm.submit_string import get_submit_command
from snakemake_executor_plugin_slurm.utils import get_job_wildcards, set_gres_string
from snakemake_executor_plugin_slurm.validation import validate_slurm_extra
from snakemake_interface_executor_plugins.executors.base import SubmittedJobInfo
from snakemake_interface_executor_plugins.registry import ExecutorPluginRegistry

from enkf_tasks.config.sbatch_options import split_options
from enkf_tasks.driver.logs import describe_job, last_lines
from enkf_tasks.driver.sbatch import submit
from enkf_tasks.errors import EnkfError
from enkf_tasks.store.atomic import write_text
from enkf_tasks.store.folder import RunFolder
from enkf_tasks.store.slurm_jobs import QueuedJob, ask_slurm, leave_notice, queued_jobs, until_answered

# The pause between looks at the queue is a tenth of the youngest job's age, within these bounds in seconds.
_SHORTEST_PAUSE, _LONGEST_PAUSE = 1, 40
_MOST_SUBMISSIONS = 3
# The user is told of the same cause of delay at most once in this many seconds.
_REPEAT_SECONDS = 600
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
    "OUT_OF_MEMORY": "ran out of memory. Raise {memory}",
    "TIMEOUT": "reached its time limit. Raise {time}",
}


def _own_options(job: Any) -> list[str]:
    """Return the words of the job's `jobs.slurm.options`."""
    return shlex.split(job.resources.get("sbatch_options") or "")


class SlurmExecutor(Executor):
    def __post_init__(self) -> None:
        super().__post_init__()
        self._resubmissions: Counter[int] = Counter()
        self._last_said: dict[str, float] = {}
        self._stopping = threading.Event()

    def shutdown(self) -> None:
        self._stopping.set()
        super().shutdown()

    def _say(self, text: str, cause: str = "") -> bool:
        """Tell the user of a delay, unless its cause was told lately. Return whether it was said."""
        now, cause = time.monotonic(), cause or text
        if cause in self._last_said and now - self._last_said[cause] < _REPEAT_SECONDS:
            return False
        self._last_said[cause] = now
        self.logger.warning(text)
        leave_notice(RunFolder(Path()).scratch, text)
        return True

    def get_account_arg(self, job: Any) -> Iterator[str]:
        """Let sbatch choose and check the account. The plugin's own check needs Slurm's accounting."""
        account = job.resources.get("slurm_account")
        yield f" -A {shlex.quote(str(account))}" if account else ""

    def _sbatch_options(self, job: Any) -> list[str]:
        """Return the plugin's options for a job, and the config's, which replace any that set the same."""

        def partition() -> str:
            try:
                return self.get_partition_arg(job)
            except WorkflowError as error:
                raise EnkfError(" ".join(str(error).split()) + ".") from None

        validate_slurm_extra(job)
        parameters = {
            "run_uuid": "",
            "comment_str": "",
            "slurm_logfile": "",
            "account": next(self.get_account_arg(job)),
            "partition": until_answered(partition, self._say, self._stopping),
            "workdir": self.workflow.workdir_init,
        }
        call = get_submit_command(job, parameters, self.workflow.executor_settings, self._failed_nodes)
        own = _own_options(job)
        # `submit` gives the first three.
        replaced = {"job-name", "comment", "output"} | {option.sets for option in split_options(own)}
        usual = split_options(shlex.split(call + set_gres_string(job))[1:])
        return [word for option in usual if option.sets not in replaced for word in option.words] + own

    def run_job(self, job: Any) -> None:
        """Submit a job, however long Slurm takes to accept it. This runs in a thread of the plugin's."""
        rule, wildcards = f"rule_{job.name}", get_job_wildcards(job)
        logs = self.slurm_logdir / rule / wildcards
        try:
            logs.mkdir(parents=True, exist_ok=True)
            number = submit(
                self._sbatch_options(job),
                self.format_job_exec(job),
                name=self.run_uuid,
                comment=f"{rule}_wildcards_{wildcards}",
                logs=logs,
                say=self._say,
                stop=self._stopping,
            )
        except Exception as error:
            # An exception that left this thread would be lost, and Snakemake would wait for the job for ever.
            self._report_job_error_threadsafe(SubmittedJobInfo(job), str(error))
            return
        self.logger.info(f"Job {job.jobid} has been submitted as Slurm job {number}.")
        self._report_job_submission_threadsafe(
            SubmittedJobInfo(job, number, aux={"slurm_logfile": logs / f"{number}.log"})
        )

    def format_job_exec(self, job: Any) -> str:
        """Return a script that waits until the node sees the inputs, and then runs the rule's own command.

        It lists an input's folder while it waits, since that refreshes the cache of an NFS client.
        """
        patience = self.workflow.execution_settings.latency_wait
        return (
            f"for file in {shlex.join(map(str, job.input))}; do for _ in $(seq {patience}); do\n"
            + '    test -e "$file" && break; sleep 1; ls "$(dirname "$file")" >/dev/null\ndone; done\n'
            + f"{job.shellcmd}\n"
        )

    async def check_active_jobs(self, active_jobs: list[Any]) -> AsyncIterator[Any]:
        """Report the jobs that have ended, resubmit those that lost their node, and yield the rest."""
        now = time.monotonic()
        age = now - max((each.aux.setdefault("first_seen", now) for each in active_jobs), default=now)
        self.next_seconds_between_status_checks = min(max(age / 10, _SHORTEST_PAUSE), _LONGEST_PAUSE)
        try:
            jobs = queued_jobs(self.run_uuid, ended_too=True) if active_jobs else {}
        except EnkfError as error:
            self._say(f"{error} The run waits, and asks again.")
            jobs = {each.external_jobid: QueuedJob("UNKNOWN") for each in active_jobs}
        for each in active_jobs:
            # A job that Slurm has forgotten has ended. Snakemake tells by its outputs whether it succeeded.
            queued = jobs.get(each.external_jobid, QueuedJob("COMPLETED"))
            state = queued.state
            if state == "COMPLETED":
                self.report_job_success(each)
            elif state in _WORTH_RESUBMITTING and self._resubmissions[each.job.jobid] < _MOST_SUBMISSIONS - 1:
                self._resubmissions[each.job.jobid] += 1
                with suppress(EnkfError):
                    ask_slurm("scancel", each.external_jobid)  # Otherwise Slurm might requeue it as well.
                self._job_submission_executor.submit(self.run_job, each.job)
            elif state in _ENDINGS:
                # Slurm may kill a model just before its job, which has then put the blame on the model.
                self.report_job_error(each, self._describe_ending(each, state), overrules=state != "FAILED")
            else:
                self._report_obstacle(each, queued.obstacle)
                yield each

    def _report_obstacle(self, submitted: Any, obstacle: str | None) -> None:
        if obstacle and submitted.aux.get("reported") != obstacle:
            which = describe_job(submitted.job.shellcmd)
            if self._say(
                f"Slurm job {submitted.external_jobid} {obstacle}. The run waits. {which}", obstacle
            ):
                submitted.aux["reported"] = obstacle

    @staticmethod
    def _describe_ending(submitted: Any, state: str) -> str:
        job = submitted.job
        stage = "forecast" if job.name in ("initial", "initial_truth", "truth") else job.name
        section = f"jobs.slurm.{stage.removeprefix('initial_')}"
        limits = {
            "memory": f"{section}.memory from {job.resources.get('mem_mb')} MiB",
            "time": f"{section}.time from {job.resources.get('runtime')} minutes",
        }
        for option in split_options(_own_options(job)):
            limits[option.sets] = f"{' '.join(option.words)} in the `options` of jobs.slurm"
        how = _ENDINGS[state].format_map(limits)
        logs = last_lines(Path(job.log[0])) + last_lines(submitted.aux["slurm_logfile"])
        return f"Slurm job {submitted.external_jobid} {how}.{logs}"

    def report_job_error(self, job_info: Any, msg: str = "", overrules: bool = False, **more: Any) -> None:
        """Write Slurm's account of a failure to logs/failure.txt.

        An account that is there already stays, unless it is the same job's and this one `overrules` it.
        """
        failure, which = RunFolder(Path()).failure, describe_job(job_info.job.shellcmd)
        with suppress(OSError):
            if not failure.exists() or (overrules and failure.read_text(encoding="utf-8").endswith(which)):
                write_text(failure, f"{msg}\n{which}")
        super().report_job_error(job_info, msg, **more)


def install() -> None:
    """Make `executor: slurm` use the class above, in this process."""
    ExecutorPluginRegistry().get_plugin("slurm").executor = SlurmExecutor
