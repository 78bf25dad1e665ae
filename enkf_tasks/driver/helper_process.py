"""A helper process for a job of many cycles, where the ensemble is too small to share out among threads.

The next forecast has to wait only for the update. So the job's main process does the forecasts and the
analyses. The helper process works ahead of it on a twin experiment's truth, and behind it on the diagnostics,
the flushing of files and the reanalysis. All data pass through the usual files. Over a socket, each process
sends the other one byte for each cycle, to say that it may go on.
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
    """Wait for the other process to pass on a cycle. Return False if it has ended instead."""
    try:
        return bool(os.read(descriptor, 1))
    except ConnectionError:
        return False


def _give_turn(descriptor: int) -> None:
    with suppress(ConnectionError):
        os.write(descriptor, b".")


def lead(command: Sequence[str], cycles: Sequence[int], advance: Callable[[int], None]) -> None:
    """In the main process: start the helper by `command`, and advance each cycle once it has begun that."""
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
        raise EnkfError(f"The job's helper process was ended by a signal ({signal.strsignal(-status)}).")
    if status:
        # The helper has already written the cause to logs/failure.txt, as any job does.
        sys.exit(status)


class Helper:
    """The helper's side. It calls `begin` for the cycles up to `ahead` beyond the one that it waits for."""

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
            # The error is raised only in this cycle's turn, which is where a single process would stop.
            self._failed = cycle, error
        else:
            _give_turn(sys.stdin.fileno())

    def wait_for(self, cycle: int) -> None:
        """Wait until the main process has advanced this cycle. Exit if it has ended without doing so."""
        if self._failed and self._failed[0] == cycle:
            raise self._failed[1]
        if not _take_turn(sys.stdin.fileno()):
            sys.exit()
        self._begin_next()
