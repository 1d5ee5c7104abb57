"""Time a whole command, and watch its memory."""

import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import psutil

LRED = str(Path(sys.executable).with_name("lred"))


@dataclass(frozen=True)
class Measured:
    seconds: float
    gigabytes: list[float]  # resident, summed over the process and its children, ten times a second
    stdout: str
    stderr: str


def measure(command: Sequence[object], kill_when: Callable[[], bool] = lambda: False) -> Measured:
    with tempfile.TemporaryFile("w+") as out, tempfile.TemporaryFile("w+") as err:
        start, memory = time.monotonic(), [0.0]
        process = subprocess.Popen(list(map(str, command)), stdout=out, stderr=err)
        parent, children, listed = psutil.Process(process.pid), list[psutil.Process](), start
        while process.poll() is None:
            with suppress(psutil.Error):
                if time.monotonic() - listed > 1:  # this reads all of /proc, which would slow the command down
                    children, listed = parent.children(True), time.monotonic()
                memory.append(sum(p.memory_info().rss for p in (parent, *children)) / 2**30)
            if kill_when():
                process.kill()
            time.sleep(0.1)
        seconds = time.monotonic() - start
        out.seek(0)
        err.seek(0)
        return Measured(seconds, memory, out.read(), err.read())
