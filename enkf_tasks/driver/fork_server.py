"""A fork server, which lets jobs on the machine of `enkf run` start without importing anything.

Importing takes ten times as long as a small job. So `enkf run` starts one Python process, the fork server,
that imports what jobs need. The process that Snakemake starts for a job hands its arguments, folder,
environment and standard streams to the server, and a fork of the server does the work. The first process
stays as the fork's *stand-in* towards Snakemake: it ends as the fork does, and if it is killed, so is the
fork. Whatever the job leaves running is then ended too. Where there is no server, as in a cluster's job, the
process does the work itself.
"""

import marshal
import os
import signal
import socket
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import NoReturn

from enkf_tasks.driver.stand_in import ADDRESS, STREAMS, TAKEN
from enkf_tasks.parallel.threads import use_one_blas_thread

_START = "from enkf_tasks.driver.job import main_of_fork_server; main_of_fork_server()"
_ALWAYS_IMPORTED = ("numpy.random", "enkf_tasks.plan", "enkf_tasks.store.lock", "enkf_tasks.models.process")


@contextmanager
def fork_server(modules: Sequence[str], variable: str = ADDRESS) -> Iterator[None]:
    """Run a server, with these modules imported, for the jobs that start within the block.

    If the block is left by an exception, the jobs that still run are ended. If the socket cannot be made,
    there is no server, and jobs start in the usual way.
    """
    import subprocess
    import tempfile

    from enkf_tasks.parallel.descendants import end_descendants

    with socket.socket(socket.AF_UNIX) as listening:
        address = None
        with suppress(OSError):
            # Only this user can enter the folder, and so only this user can reach the socket.
            home = tempfile.TemporaryDirectory(prefix="enkf-", ignore_cleanup_errors=True)
            listening.bind(os.path.join(home.name, "jobs"))
            address = listening.getsockname()
        if not address:
            yield
            return
        listening.listen(socket.SOMAXCONN)
        # The server ends when this pipe closes, as it also does if `enkf run` is killed.
        read_end, write_end = os.pipe()
        given = [listening.fileno(), read_end]
        command = [sys.executable, "-c", _START, *map(str, given), *modules]
        null = subprocess.DEVNULL
        process = subprocess.Popen(
            command, cwd=home.name, stdin=null, stdout=null, stderr=null, pass_fds=given
        )
    os.close(read_end)
    os.environ[variable] = f"{os.getpgrp()}:{address}"
    try:
        yield
    except BaseException:
        end_descendants(process.pid)
        raise
    finally:
        del os.environ[variable]
        os.close(write_end)
        process.wait()
        home.cleanup()


def _watch_job(connection: socket.socket, job: int) -> NoReturn:
    """End the job if the stand-in ends. Once the job is over, end what it has left, and tell the stand-in."""
    import threading

    from enkf_tasks.parallel.descendants import end_own_descendants

    over = threading.Event()

    def end_with_stand_in() -> None:
        with suppress(OSError):
            connection.recv(1)
        if not over.is_set():
            os.kill(job, signal.SIGKILL)

    threading.Thread(target=end_with_stand_in, daemon=True).start()
    # Orphans of the job are this process's children too.
    while (ended := os.wait())[0] != job:
        pass
    over.set()
    end_own_descendants()
    status = os.waitstatus_to_exitcode(ended[1])
    with suppress(OSError):
        connection.send(str(status).encode())
    os._exit(0)


def _become_job(connection: socket.socket) -> list[str]:
    """Receive a job in a fork of the server, and fork again.

    The child takes on the job's streams and environment, and returns its arguments. The parent watches it.
    """
    from enkf_tasks.parallel.descendants import adopt_orphans

    streams = socket.recv_fds(connection, 1, len(STREAMS))[1]
    with connection.makefile("rb") as request:
        arguments, folder, environment = marshal.load(request)
    os.chdir(folder)
    adopt_orphans()
    job = os.fork()
    if job:
        for descriptor in streams:
            os.close(descriptor)
        _watch_job(connection, job)
    with connection:
        connection.send(TAKEN)
    for descriptor, number in zip(streams, STREAMS, strict=True):
        os.dup2(descriptor, number)
        os.close(descriptor)
    os.environ.clear()
    os.environ.update(environment)
    # Without a new seed, a model that uses NumPy's global generator would draw the same for every member.
    sys.modules["numpy.random"].seed()
    return arguments


def _collect_ended() -> None:
    with suppress(ChildProcessError):
        while os.waitpid(-1, os.WNOHANG)[0]:
            pass


def serve(listening: int, read_end: int, modules: Sequence[str]) -> list[str]:
    """Be the fork server until `enkf run` ends. Return only in a job's fork, with its arguments."""
    import gc
    import select
    import shutil
    from importlib import import_module

    from enkf_tasks.parallel.descendants import STOP_SIGNALS

    # The server and the watchers outlast a signal to the whole process group, to clear up after the jobs.
    handlers = {number: signal.signal(number, signal.SIG_IGN) for number in STOP_SIGNALS}
    use_one_blas_thread()
    gc.disable()
    for name in (*_ALWAYS_IMPORTED, *modules):
        # A module may have work that each job would otherwise repeat.
        if warm_up := getattr(import_module(name), "warm_up", None):
            warm_up()
    gc.freeze()
    with socket.socket(fileno=listening) as server:
        while read_end not in select.select([listening, read_end], [], [])[0]:
            connection = server.accept()[0]
            if not os.fork():
                break
            connection.close()
            _collect_ended()
        else:
            # Only then does the time of the last jobs count as that of `enkf run`.
            _collect_ended()
            # If `enkf run` was killed, it could not remove the socket's folder.
            shutil.rmtree(os.path.dirname(server.getsockname()), ignore_errors=True)
            os._exit(0)
    os.close(read_end)
    arguments = _become_job(connection)
    for number, handler in handlers.items():
        signal.signal(number, handler)
    return arguments
