"""A second process for a job of many cycles that are too small to share out among threads.

The next forecast waits only for the update. So the job goes from update to forecast, while its helper
begins cycles some way ahead of it (a twin's truth) and finishes them behind it (diagnostics, flushing,
reanalysis). All passes through the usual files; one byte each way says that a cycle's turn has come.
"""

import os
import signal
import socket
import subprocess
import sys
from collections.abc import Callable, Sequence
from contextlib import suppress

from enkf_tasks.errors import EnkfError


def _take_turn(descriptor: int) -> bool:
    """False if the other process has ended."""
    try:
        return bool(os.read(descriptor, 1))
    except ConnectionError:
        return False


def _give_turn(descriptor: int) -> None:
    with suppress(ConnectionError):
        os.write(descriptor, b".")


def lead(command: Sequence[str], cycles: Sequence[int], advance: Callable[[int], None]) -> None:
    """Advance each cycle once the helper, which `command` starts, has begun it."""
    ours, theirs = socket.socketpair()
    with ours:
        with theirs:
            helper = subprocess.Popen(command, stdin=theirs.fileno())
        try:
            for cycle in cycles:
                if helper.poll() or not _take_turn(ours.fileno()):
                    break
                advance(cycle)
                _give_turn(ours.fileno())
        finally:
            # Even if a cycle has failed, those before it are finished first.
            with suppress(OSError):
                ours.shutdown(socket.SHUT_WR)
            status = helper.wait()
    if status < 0:
        raise EnkfError(f"The job's second process was ended by a signal ({signal.strsignal(-status)}).")
    if status:
        # It has written down why, as any job does.
        sys.exit(status)


class Helper:
    """Keeps so many of the cycles begun `ahead` of the one that it waits for."""

    def __init__(self, cycles: Sequence[int], begin: Callable[[int], None], ahead: int) -> None:
        self._upcoming, self._begin = iter(cycles), begin
        self._failed: tuple[int, Exception] | None = None
        for _ in range(ahead):
            self._begin_next()

    def _begin_next(self) -> None:
        if self._failed or (cycle := next(self._upcoming, None)) is None:
            return
        try:
            self._begin(cycle)
        except Exception as error:
            # The run must stop where one process would have stopped.
            self._failed = cycle, error
        else:
            _give_turn(sys.stdin.fileno())

    def wait_for(self, cycle: int) -> None:
        """Ends the process if the job has ended, or died, without advancing this cycle."""
        if self._failed and self._failed[0] == cycle:
            raise self._failed[1]
        if not _take_turn(sys.stdin.fileno()):
            sys.exit()
        self._begin_next()
