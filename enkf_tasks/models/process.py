"""Child processes in which a user's model runs: a shell for a command, and a worker for a function.

Either way, the job outlives a segmentation fault, an exit or a hang of the model, and what the model prints
passes through the job, which keeps the log within a limit.
"""

import atexit
import ctypes
import faulthandler
import gc
import io
import os
import pickle
import select
import signal
import stat
import subprocess
import sys
import time
import traceback
import warnings
import weakref
from collections.abc import Callable, Mapping
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import IO, Any, NoReturn

from enkf_tasks.parallel.descendants import (
    Interrupted,
    collect_orphans,
    end_with_children,
    interrupted_by,
    leaving_no_process,
)
from enkf_tasks.parallel.threads import thread_variables

# A failure anywhere in a pipe or a list fails the whole, as in Snakemake's own rules.
SHELL = ("bash", "-e", "-o", "pipefail", "-c")
# A log that would pass this size loses its middle, and keeps a quarter of this size at either end.
LARGEST_LOG = 20 * 10**6
_CUT = b"\n[... The middle of this log is left out, since the model printed too much ...]\n"
_PIPE_BYTES = 2**16


def environment(threads: int) -> dict[str, str]:
    """Return a command's environment: that of the activated Python environment, with the model's threads."""
    path, own = os.environ.get("PATH", os.defpath), os.path.dirname(sys.executable)
    path = path if own in path.split(os.pathsep) else own + os.pathsep + path
    return {**os.environ, **thread_variables(threads), "PATH": path}


def describe_timeout(timeout: float | None) -> str:
    """Return the words for a model that passed its time limit."""
    return f"it was stopped at its time limit of {timeout:g} s (model.timeout)"


def describe_exit(status: int) -> str:
    """Return the words for a process's exit status."""
    if status < 0:
        return f"it was ended by a signal ({signal.strsignal(-status)})"
    return f"it ended with exit code {status}"


def _add_to_log(descriptor: int, text: bytes) -> None:
    """Write to an open log, and cut out its middle if it has become too long."""
    remaining = memoryview(text)
    while remaining:
        remaining = remaining[os.write(descriptor, remaining) :]
    status, kept = os.fstat(descriptor), LARGEST_LOG // 4
    if stat.S_ISREG(status.st_mode) and status.st_size > LARGEST_LOG:
        # A job's own log is open for writing only.
        with open(f"/dev/fd/{descriptor}", "rb") as log:
            log.seek(status.st_size - kept)
            end = log.read(kept)
        os.ftruncate(descriptor, kept)
        os.lseek(descriptor, kept, os.SEEK_SET)
        _add_to_log(descriptor, _CUT + end)


class _Printing:
    """The pipe to which a command prints, and from which its log is written."""

    def __init__(self, pipe: int, log: int) -> None:
        self._pipe, self._log, self._poll = pipe, log, select.poll()
        self._poll.register(pipe, select.POLLIN)

    def pass_on(self, seconds: float) -> bool:
        """Log what the command prints next, if it does so in time. Return False if the pipe has closed."""
        if not self._poll.poll(1000 * seconds):
            return True
        if text := os.read(self._pipe, _PIPE_BYTES):
            _add_to_log(self._log, text)
        return bool(text)


def _follow(
    shell: subprocess.Popen[bytes], printing: _Printing, timeout: float | None, others: set[int]
) -> str | None:
    """Write the log until the shell ends or its time is up. `others` are processes that are not its own."""
    deadline, pause = time.monotonic() + (timeout or float("inf")), 0.0
    while (status := shell.poll()) is None:
        if time.monotonic() > deadline:
            return describe_timeout(timeout)
        collect_orphans(but={shell.pid, *others})
        if not printing.pass_on(0.05):
            # The pipe usually closes an instant before the shell ends.
            time.sleep(pause := min(2 * pause + 1e-4, 0.05))
    # What the shell has left in the background gets a moment, since it may be a `tee` with the last lines.
    deadline = time.monotonic() + 0.1
    while time.monotonic() < deadline and printing.pass_on(0.02):
        pass
    return describe_exit(status) if status else None


def run(
    code: str, variables: Mapping[str, str], folder: Path, log: Path, timeout: float | None
) -> str | None:
    """Run shell code, and return how it failed, or None if it succeeded. Nothing that it starts outlives it.

    It stays in the job's process group, so that whatever kills that group kills it too.
    """
    with ExitStack() as stack:
        output = stack.enter_context(log.open("a+b", buffering=0))
        try:
            with interrupted_by((signal.SIGTERM, signal.SIGHUP)), leaving_no_process() as others:
                shell = subprocess.Popen(
                    [*SHELL, code],
                    cwd=folder,
                    env=variables,
                    stdin=subprocess.DEVNULL,
                    stdout=subprocess.PIPE,
                    stderr=subprocess.STDOUT,
                )
                assert shell.stdout
                stack.callback(shell.poll)
                printing = _Printing(stack.enter_context(shell.stdout).fileno(), output.fileno())
                failure = _follow(shell, printing, timeout, others)
        except Interrupted as stop:
            # The command's processes are gone, so the signal may have its usual effect on the job.
            signal.raise_signal(stop.number)
            raise
        printing.pass_on(0)
    return failure


def tail(log: Path, lines: int = 12) -> str:
    """Return the last lines of a log, indented for a message."""
    with log.open("rb") as file:
        file.seek(max(log.stat().st_size - 3000, 0))
        return "".join(f"\n  {line}" for line in file.read().decode(errors="replace").splitlines()[-lines:])


_PRINTED_BYTES = 2**16
_PR_SET_PDEATHSIG = 1
# The worker's end is noticed within this time even if a process that it started keeps its pipes open.
_POLL_SECONDS = 1.0


class WorkerLost(Exception):
    """The worker process died, or was stopped at its time limit."""


def _isolate(parent: int, output: int, own: set[int]) -> None:
    """In the worker, let go of the job's files and locks, and arrange to end when the job does."""
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
    if os.getppid() != parent:
        os._exit(1)
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_DFL)
    # The job's objects must not be finalised here, and their descriptors' numbers must not be used again.
    gc.freeze()
    atexit._clear()
    nothing = os.open(os.devnull, os.O_RDWR)
    for descriptor in (1, 2):
        os.dup2(output, descriptor)
    for descriptor in set(map(int, os.listdir("/dev/fd"))) - own - {1, 2, nothing}:
        os.dup2(nothing, descriptor)
    sys.stdout = sys.stderr = os.fdopen(1, "w", 1, errors="backslashreplace", closefd=False)
    faulthandler.enable(2)
    faulthandler.register(signal.SIGUSR2, 2)


def run_exit_handlers() -> None:
    """Do what Python does at its exit, but only for exit handlers and the files that are still open."""
    atexit._run_exitfuncs()
    for each in gc.get_objects():
        if issubclass(type(each), io.IOBase):
            with suppress(OSError, ValueError):
                each.flush()
    ctypes.CDLL(None).fflush(None)


def _serve(answer: Callable[..., Any], parent: int, requests: int, replies: int, output: int) -> NoReturn:
    """In the worker, answer requests until the job closes their pipe."""
    try:
        _isolate(parent, output, {requests, replies})
        with open(requests, "rb") as inbox, open(replies, "wb") as outbox:
            while inbox.peek(1):
                reply = answer(*pickle.load(inbox))
                sys.stdout.flush()
                pickle.dump(reply, outbox, protocol=5)
                outbox.flush()
                del reply
            # This must come before the replies are closed, since the job then kills this process.
            run_exit_handlers()
    except BaseException:
        traceback.print_exc()
    finally:
        os._exit(1)


def _end(pid: int, requests: IO[bytes], replies: IO[bytes], output: IO[bytes]) -> None:
    """End a worker. An idle one exits when its requests are closed, and is given a moment to do so."""
    with suppress(OSError):
        requests.close()
    # A child that has been waited for must not be signalled, since its id may be another's.
    with replies, output, suppress(ChildProcessError):
        if not os.waitpid(pid, os.WNOHANG)[0]:
            closed = select.poll()
            closed.register(replies, select.POLLIN)
            closed.poll(1000 * _POLL_SECONDS)
            os.kill(pid, signal.SIGKILL)
            os.waitpid(pid, 0)


class Worker:
    """A fork of this process that calls `answer`. Its printing is passed on, and `printed` keeps the end."""

    def __init__(self, answer: Callable[..., Any]) -> None:
        (requests, ask), (hear, replies), (listen, output) = os.pipe(), os.pipe(), os.pipe()
        parent = os.getpid()
        with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
            self._pid = os.fork()
        if not self._pid:
            _serve(answer, parent, requests, replies, output)
        for descriptor in (requests, replies, output):
            os.close(descriptor)
        self._requests, self._replies = os.fdopen(ask, "wb"), os.fdopen(hear, "rb")
        self._output = os.fdopen(listen, "rb", buffering=0)
        os.set_blocking(listen, False)
        self._poll = select.poll()
        for descriptor in (hear, listen):
            self._poll.register(descriptor, select.POLLIN)
        self.printed = b""
        self.end = weakref.finalize(self, _end, self._pid, self._requests, self._replies, self._output)

    def _pass_on_output(self) -> None:
        if text := self._output.read(_PRINTED_BYTES):
            self.printed = (self.printed + text)[-_PRINTED_BYTES:]
            with suppress(OSError):
                _add_to_log(1, text)

    def _wait(self, timeout: float | None) -> int | None:
        """Wait for a reply, and return None; or return the worker's status if it has ended instead."""
        deadline = time.monotonic() + (timeout or float("inf"))
        while (left := deadline - time.monotonic()) > 0:
            ready = dict(self._poll.poll(1000 * min(left, _POLL_SECONDS)))
            if self._output.fileno() in ready:
                self._pass_on_output()
            if self._replies.fileno() in ready:
                return None
            if (ended := os.waitpid(self._pid, os.WNOHANG))[0]:
                return ended[1]
        # On this signal the worker prints its stack, which shows where it hangs.
        os.kill(self._pid, signal.SIGUSR2)
        time.sleep(0.1)
        self._pass_on_output()
        end_with_children(self._pid)
        raise WorkerLost(describe_timeout(timeout))

    def ask(self, *arguments: Any, timeout: float | None = None) -> Any:
        """Return what `answer` makes of the arguments. After a WorkerLost, the worker is of no more use."""
        status = None
        with suppress(BrokenPipeError, EOFError, pickle.UnpicklingError):
            pickle.dump(arguments, self._requests, protocol=5)
            self._requests.flush()
            if (status := self._wait(timeout)) is None:
                return pickle.load(self._replies)
        code = os.waitstatus_to_exitcode(os.waitpid(self._pid, 0)[1] if status is None else status)
        self._pass_on_output()
        raise WorkerLost(describe_exit(code))
