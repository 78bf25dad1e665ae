"""Jobs on the machine of `enkf run` are forks of one Python that has imported what they need.

Importing takes ten times as long as a small job. So the process that Snakemake starts hands its arguments,
folder, environment and standard streams to the warm process, and then stands in for the fork: each ends as
the other does. Anywhere else, as in a cluster's job, it does the work itself.
"""

import marshal
import os
import signal
import socket
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import NoReturn

from enkf_tasks.parallel.threads import use_one_blas_thread

ADDRESS = "ENKF_WARM_JOBS"
_START = "from enkf_tasks.driver.job import main_when_warm; main_when_warm()"
_STREAMS = [0, 1, 2]
_TAKEN = b"+"


def hand_over(arguments: Sequence[str]) -> None:
    """Returns only if there is no warm process for this job."""
    group, _, address = os.environ.get(ADDRESS, "").partition(":")
    # A job that a scheduler has started on this machine must stay within what it was given.
    if group != str(os.getpgrp()):
        return
    with socket.socket(socket.AF_UNIX) as line:
        try:
            line.connect(address)
            socket.send_fds(line, [_TAKEN], _STREAMS)
            line.sendall(marshal.dumps((list(arguments), os.getcwd(), dict(os.environ))))
            if line.recv(1) != _TAKEN:
                return
        except OSError:
            return
        # Ctrl-C reaches the fork by itself, which must have the time to clear up.
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        status = int(line.recv(8) or -signal.SIGKILL)
    if status < 0:
        with suppress(OSError):
            signal.signal(-status, signal.SIG_DFL)
        os.kill(os.getpid(), -status)
    os._exit(status)


@contextmanager
def warm_process(modules: Sequence[str]) -> Iterator[None]:
    """For the jobs that start within the block. If it cannot be had, they start as usual."""
    import subprocess
    import tempfile

    with socket.socket(socket.AF_UNIX) as listening:
        address = None
        with suppress(OSError):
            # Only this user can enter it.
            home = tempfile.TemporaryDirectory(prefix="enkf-", ignore_cleanup_errors=True)
            listening.bind(os.path.join(home.name, "jobs"))
            address = listening.getsockname()
        if not address:
            yield
            return
        listening.listen(socket.SOMAXCONN)
        watched, held = os.pipe()
        given = [listening.fileno(), watched]
        command = [sys.executable, "-c", _START, *map(str, given), *modules]
        null = subprocess.DEVNULL
        process = subprocess.Popen(
            command, cwd=home.name, stdin=null, stdout=null, stderr=null, pass_fds=given
        )
    os.close(watched)
    os.environ[ADDRESS] = f"{os.getpgrp()}:{address}"
    try:
        yield
    finally:
        del os.environ[ADDRESS]
        os.close(held)
        process.wait()
        home.cleanup()


def _stand_by(line: socket.socket, job: int) -> NoReturn:
    """Tell the stand-in how the job ends, and end the job if the stand-in does."""
    import threading

    def end_with_stand_in() -> None:
        with suppress(OSError):
            line.recv(1)
        os.kill(job, signal.SIGKILL)

    threading.Thread(target=end_with_stand_in, daemon=True).start()
    status = os.waitstatus_to_exitcode(os.waitpid(job, 0)[1])
    with suppress(OSError):
        line.send(str(status).encode())
    os._exit(0)


def _become_job(line: socket.socket) -> list[str]:
    """In a fork of the warm process. Returns the job's arguments, in a fork of that."""
    streams = socket.recv_fds(line, 1, len(_STREAMS))[1]
    with line.makefile("rb") as request:
        arguments, folder, environment = marshal.load(request)
    os.chdir(folder)
    job = os.fork()
    if job:
        for descriptor in streams:
            os.close(descriptor)
        _stand_by(line, job)
    with line:
        line.send(_TAKEN)
    for descriptor, number in zip(streams, _STREAMS, strict=True):
        os.dup2(descriptor, number)
        os.close(descriptor)
    os.environ.clear()
    os.environ.update(environment)
    # Else a model that draws from NumPy's global generator would give every member the same numbers.
    sys.modules["numpy.random"].seed()
    return arguments


def serve(listening: int, watched: int, modules: Sequence[str]) -> list[str]:
    """Returns in each job, with its arguments. The warm process itself ends with `enkf run`."""
    import gc
    import select
    import shutil
    from importlib import import_module

    on_interrupt = signal.signal(signal.SIGINT, signal.SIG_IGN)
    use_one_blas_thread()
    gc.disable()
    for name in ("numpy.random", "threading", *modules):
        import_module(name)
    gc.freeze()
    with socket.socket(fileno=listening) as door:
        while watched not in select.select([listening, watched], [], [])[0]:
            line = door.accept()[0]
            if not os.fork():
                break
            line.close()
            with suppress(ChildProcessError):
                while os.waitpid(-1, os.WNOHANG)[0]:
                    pass
        else:
            # `enkf run` may have been killed.
            shutil.rmtree(os.path.dirname(door.getsockname()), ignore_errors=True)
            os._exit(0)
    os.close(watched)
    arguments = _become_job(line)
    signal.signal(signal.SIGINT, on_interrupt)
    return arguments
