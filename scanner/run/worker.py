"""The worker process: reads jobs from standard input, and writes progress and reports to standard output."""

import os
import pickle
import queue
import sys
import threading
import time
from typing import Any

from scanner.run.job import run_job


def main() -> None:
    channel = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # a library's print must not land in the channel
    jobs: queue.Queue[Any] = queue.Queue()
    last = ("", 0.0)

    def listen() -> None:
        try:
            while True:
                jobs.put(pickle.load(sys.stdin.buffer))
        finally:
            os._exit(0)  # the parent is gone, perhaps by kill -9: do not outlive it

    def send(message: object) -> None:
        pickle.dump(message, channel)
        channel.flush()

    def progress(stage: str, done: float, left: float | None) -> None:
        nonlocal last
        if stage != last[0] or time.monotonic() - last[1] > 0.2:
            last = stage, time.monotonic()
            send((stage, done, left))

    threading.Thread(target=listen, daemon=True).start()
    while True:
        job, slot, threads = jobs.get()
        last = ("", 0.0)
        send(run_job(job, progress, slot, threads))


if __name__ == "__main__":
    main()
