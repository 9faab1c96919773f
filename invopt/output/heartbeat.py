"""A small program that keeps rewriting a run's lock file, and removes it when the run dies.

It is a process because a thread would stand still during a long call into PETSc. Its standard input
is a pipe that the run holds open, and which therefore closes even after SIGKILL.
"""

import os
import select
import signal
import sys
from contextlib import suppress


def beat(lock: str, seconds: float) -> None:
    # A scheduler signals every process of a job, and the run may outlive that.
    for name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGUSR1", "SIGUSR2"):
        signal.signal(getattr(signal, name), signal.SIG_IGN)
    end, count = os.path.getsize(lock), 0
    while not select.select([sys.stdin], [], [], seconds)[0]:
        # Closing the file is what shows it to the other nodes.
        with suppress(OSError), open(lock, "rb+") as file:
            file.seek(end)
            file.write(b"%d" % (count := count + 1))
    os.unlink(lock)
    os.rmdir(os.path.dirname(lock))


if __name__ == "__main__":
    beat(sys.argv[1], float(sys.argv[2]))
