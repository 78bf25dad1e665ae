"""The dask.distributed cluster, checked as far as it can be without reaching it."""

import inspect
from importlib.util import find_spec

from enkf_tasks.config.load import ConfigFile
from enkf_tasks.errors import EnkfError, suggest
from enkf_tasks.settings.dask import Dask, Jobqueue
from enkf_tasks.survey.command import time_limit


def survey_dask(file: ConfigFile) -> Dask | None:
    if not (config := file.config.dask):
        return None
    for package in ("distributed", "threadpoolctl", *["dask_jobqueue"] * bool(config.jobqueue)):
        if not find_spec(package):
            raise EnkfError(
                f"dask needs the package {package}. Install enkf-tasks with its extra `distributed`."
            )
    wait = time_limit(config.wait, "dask.wait")
    if not (queue := config.jobqueue):
        return Dask(wait, config.scheduler, config.scheduler_file and str(file.base / config.scheduler_file))
    from enkf_tasks.storage.jobqueue import cluster_class

    kind = cluster_class(queue.system)
    classes = (each for top in (kind, kind.job_cls) for each in top.__mro__ if "jobqueue" in each.__module__)
    known = {name for each in classes for name in inspect.signature(each).parameters if "kwargs" not in name}
    for name in (name for name in queue.options if name not in known):
        raise EnkfError(f"dask.jobqueue.options: unknown key '{name}'. {suggest(name, sorted(known))}")
    return Dask(wait, jobqueue=Jobqueue(queue.system, queue.jobs, dict(queue.options)))
