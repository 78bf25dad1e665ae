"""The process that Snakemake starts for a job under `enkf run`, which hands the job to the fork server:

    python -I -S stand_in.py -m enkf_tasks.driver.job TOKEN THREADS STAGE ...

If no server takes the job, Python is started anew with the words after the file's name. Importing the
package, or even `socket` and `signal`, would take longer than a small job does. So this file is run by its
path, and uses the C modules behind those two.
"""

import _signal  # type: ignore[import-not-found]
import _socket
import marshal
import os
import sys

# These environment variables give jobs the process group of `enkf run` and a server's socket. The report has
# a server of its own, so that no model finds matplotlib already imported.
ADDRESS, REPORT_ADDRESS = "ENKF_FORK_SERVER", "ENKF_REPORT_FORK_SERVER"
STREAMS = [0, 1, 2]
TAKEN = b"+"


def hand_over(arguments: list[str], variable: str = ADDRESS) -> None:
    """Have the fork server run this job, and end as the job does. Return only if no server can take it."""
    group, _, address = os.environ.get(variable, "").partition(":")
    # A job that Slurm has started on this machine must keep to its allocation, which a fork would not.
    if group != str(os.getpgrp()):
        return
    connection = _socket.socket(_socket.AF_UNIX)
    streams = b"".join(number.to_bytes(4, sys.byteorder) for number in STREAMS)
    try:
        connection.connect(address)
        connection.sendmsg([TAKEN], [(_socket.SOL_SOCKET, _socket.SCM_RIGHTS, streams)])
        connection.sendall(marshal.dumps((arguments, os.getcwd(), dict(os.environ))))
        taken = connection.recv(1) == TAKEN
    except OSError:
        taken = False
    if not taken:
        connection.close()
        return
    # Ctrl-C reaches the fork directly. If this process ended first, the fork could not clear up.
    _signal.signal(_signal.SIGINT, _signal.SIG_IGN)
    status = int(connection.recv(8) or -_signal.SIGKILL)
    if status < 0:
        if -status != _signal.SIGKILL:
            _signal.signal(-status, _signal.SIG_DFL)
        os.kill(os.getpid(), -status)
    os._exit(status)


def offer(arguments: list[str]) -> None:
    """Hand a job to the server that suits its stage. Return only if there is none."""
    if arguments[2:] == ["report"]:
        hand_over(arguments, REPORT_ADDRESS)
    hand_over(arguments)


if __name__ == "__main__":
    offer(sys.argv[3:])
    os.execv(sys.executable, [sys.executable, *sys.argv[1:]])
