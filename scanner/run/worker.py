"""The worker process: reads jobs from standard input, and writes progress and reports to standard output."""

import os
import pickle
import sys
import threading
import time
from contextlib import suppress

import psutil

from scanner.run.job import run_job


def main() -> None:
    """The one argument is the id of the process that started this one."""
    channel = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # a library's print must not land in the channel
    last = ("", 0.0)

    def send(message: object) -> None:
        pickle.dump(message, channel)
        channel.flush()

    def progress(stage: str, done: float, left: float | None) -> None:
        nonlocal last
        if stage != last[0] or time.monotonic() - last[1] > 0.2:
            last = stage, time.monotonic()
            send((stage, done, left))

    threading.Thread(target=_follow, args=(int(sys.argv[1]),), daemon=True).start()
    # Read only between jobs. On Windows, a pending read of a pipe hangs the import of numpy or scipy.
    with suppress(EOFError):
        while True:
            job, slot, threads = pickle.load(sys.stdin.buffer)
            last = ("", 0.0)
            send(run_job(job, progress, slot, threads))


def _follow(parent_id: int) -> None:
    """Do not outlive the parent, even if kill -9 took it."""
    with suppress(psutil.NoSuchProcess):
        parent = psutil.Process(parent_id)
        while parent.is_running() and parent.status() != psutil.STATUS_ZOMBIE:
            time.sleep(0.5)
    os._exit(0)


if __name__ == "__main__":
    main()
