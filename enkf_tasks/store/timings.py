"""The time spent in each stage, summed over all jobs, in one small file.

The file lies with the logs, since it differs from run to run. No result depends on it, so it is not flushed,
and a job that cannot write it goes on.
"""

import fcntl
import json
import os
import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from enkf_tasks.store.atomic import write_json
from enkf_tasks.store.folder import RunFolder

_SECONDS_BETWEEN_SAVES = 5.0
_TRIES, _PAUSE = 50, 0.01


def _path(folder: RunFolder) -> Path:
    return folder.logs / "timings.json"


def read_timings(folder: RunFolder) -> dict[str, tuple[float, int]]:
    """Return each stage's seconds and number of calls, or nothing if the file is missing or damaged."""
    try:
        stored = json.loads(_path(folder).read_bytes())
        return {stage: (float(each["seconds"]), int(each["calls"])) for stage, each in stored.items()}
    except (OSError, ValueError, TypeError, KeyError, AttributeError):
        return {}


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """Hold a lock on a folder, so that jobs add their times one after another.

    The block runs even if no lock can be had, as on some network file systems. If two jobs end together
    there, the times of one may be lost.
    """
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        for _ in range(_TRIES):
            try:
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                time.sleep(_PAUSE)
                continue
            except OSError:
                pass
            break
        yield
    finally:
        os.close(descriptor)


class Stopwatch:
    """Collects one job's times, and adds them to the file every few seconds and on `save`."""

    def __init__(self, folder: RunFolder) -> None:
        self._folder, self._saved = folder, time.perf_counter()
        self._unsaved: dict[str, list[float]] = defaultdict(list)

    def add(self, stage: str, seconds: float) -> None:
        self._unsaved[stage].append(seconds)
        if time.perf_counter() - self._saved > _SECONDS_BETWEEN_SAVES:
            self.save()

    def save(self) -> None:
        unsaved, self._unsaved, self._saved = self._unsaved, defaultdict(list), time.perf_counter()
        if not unsaved:
            return
        with suppress(OSError):
            self._folder.logs.mkdir(exist_ok=True)
            with _locked(self._folder.logs):
                total = read_timings(self._folder)
                for stage, times in unsaved.items():
                    seconds, calls = total.get(stage, (0.0, 0))
                    total[stage] = seconds + sum(times), calls + len(times)
                record = {stage: {"seconds": round(s, 6), "calls": n} for stage, (s, n) in total.items()}
                write_json(_path(self._folder), record, durable=False)
