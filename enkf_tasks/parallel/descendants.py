"""Ending all that a process has started, and doing so also when a signal asks the process to stop.

A process whose parent has ended is normally handed to the system, and can then be traced to nobody. On Linux
a process can adopt such orphans instead (PR_SET_CHILD_SUBREAPER in prctl(2)). They stay its descendants, even
if they have a session of their own. psutil is imported only where there is something to end.
"""

import ctypes
import os
import signal
import sys
import threading
import time
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import psutil

_LIBC, _PR_SET_CHILD_SUBREAPER = ctypes.CDLL(None), 36
# mpirun and srun need a moment to end their tasks on other nodes.
_GRACE_SECONDS = 2.0
# A process that waits for a lost file server cannot be killed, and is not waited for longer than this.
_LONGEST_SECONDS = 10.0

STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)


class Interrupted(KeyboardInterrupt):
    """A signal has asked this process to stop."""

    def __init__(self, number: int) -> None:
        super().__init__()
        self.number = number


@contextmanager
def interrupted_by(numbers: Collection[signal.Signals]) -> Iterator[None]:
    """Within the block, these signals raise Interrupted. One that is ignored, as under nohup, stays so."""
    quiet_until = 0.0

    def interrupt(number: int, _: object) -> None:
        nonlocal quiet_until
        # A signal often comes twice, to the process and to its group. That must not stop the clearing up.
        if time.monotonic() > quiet_until:
            quiet_until = time.monotonic() + _LONGEST_SECONDS
            raise Interrupted(number)

    earlier = {}
    try:
        if threading.current_thread() is threading.main_thread():
            for number in numbers:
                if signal.getsignal(number) not in (signal.SIG_IGN, None):
                    earlier[number] = signal.signal(number, interrupt)
        yield
    finally:
        for number, handler in earlier.items():
            signal.signal(number, handler)


def _is_alive(process: "psutil.Process") -> bool:
    import psutil

    with suppress(psutil.Error):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


def _descendants(pid: int, spared: Collection[int]) -> list["psutil.Process"]:
    """Return a process's descendants, each parent before its children, but for the `spared` and theirs."""
    import psutil

    found, left_out = [], set(spared)
    with suppress(psutil.Error):
        for each in psutil.Process(pid).children(recursive=True):
            with suppress(psutil.Error):
                if each.pid in left_out or each.ppid() in left_out:
                    left_out.add(each.pid)
                else:
                    found.append(each)
    return found


def end_descendants(pid: int, spared: Collection[int] = ()) -> None:
    """Ask a process's descendants to end, kill those that have not after a moment, and wait for them.

    Parents are asked first, so that a job does not take the end of its model for a failure of that member.
    """
    import psutil

    began, known = time.monotonic(), dict.fromkeys(_descendants(pid, spared))
    for each in known:
        with suppress(psutil.Error):
            each.terminate()
    while known and time.monotonic() - began < _LONGEST_SECONDS:
        alive = list(filter(_is_alive, known))
        # A process may have started another just before it ended.
        new = [each for each in _descendants(pid, spared) if each not in known]
        if not alive and not new:
            return
        known |= dict.fromkeys(new)
        if time.monotonic() - began > _GRACE_SECONDS:
            for each in alive:
                with suppress(psutil.Error):
                    each.kill()
        time.sleep(0.005)


def end_with_children(pid: int) -> None:
    """Kill a child of this process, and all that it has started."""
    # It is suspended first, so that it starts nothing new as its children end.
    os.kill(pid, signal.SIGSTOP)
    try:
        end_descendants(pid)
    finally:
        os.kill(pid, signal.SIGKILL)


def _may_have_children() -> bool:
    """Return False if one system call shows that this process has no child. Listing them takes far longer."""
    if sys.platform == "linux":
        try:
            os.waitid(os.P_ALL, 0, os.WEXITED | os.WNOHANG | os.WNOWAIT)
        except ChildProcessError:
            return False
    return True


def collect_orphans(but: Collection[int]) -> None:
    """Collect the adopted children that have ended. Until then they look alive to a script that waits.

    `but` lists the children whose exit status is wanted elsewhere.
    """
    if sys.platform == "linux":
        with suppress(ChildProcessError):
            flags = os.WEXITED | os.WNOHANG | os.WNOWAIT
            while (ended := os.waitid(os.P_ALL, 0, flags)) and ended.si_pid not in but:
                os.waitpid(ended.si_pid, 0)


def adopt_orphans(wanted: bool = True) -> None:
    """Have the orphans among this process's descendants become its children. A fork does not inherit this."""
    if sys.platform == "linux":
        _LIBC.prctl(_PR_SET_CHILD_SUBREAPER, ctypes.c_ulong(wanted), 0, 0, 0)


def end_own_descendants(spared: Collection[int] = ()) -> None:
    """End what this process has started or adopted. If there is nothing, that costs one system call."""
    if _may_have_children():
        end_descendants(os.getpid(), spared)
        collect_orphans(but=spared)


@contextmanager
def leaving_no_process() -> Iterator[set[int]]:
    """On leaving the block, end every process that it has started. Yield those that were there before."""
    spared = {each.pid for each in _descendants(os.getpid(), ())} if _may_have_children() else set()
    adopt_orphans()
    try:
        yield spared
    finally:
        try:
            end_own_descendants(spared)
        finally:
            adopt_orphans(False)
