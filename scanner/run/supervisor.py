"""Run jobs in a worker process, so that a crash, a hang or a memory bomb costs one model only."""

import os
import pickle
import queue
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import IO, Any

import psutil

from scanner.errors import OutOfTime
from scanner.report import ModelReport
from scanner.run.checkpoints import scratch
from scanner.run.job import Job
from scanner.runtime import hardware
from scanner.runtime.clock import Progress

# -P: a module in the current folder, which may be a downloaded one, must not shadow ours.
COMMAND = [sys.executable, "-P", "-m", "scanner.run.worker"]
GRACE = 10.0  # seconds past --timeout, for the scan to stop by itself and keep its findings
STALL = 900.0  # seconds without any progress
_WORN = 512 << 20  # a worker that has grown this much since its first model is replaced


@dataclass(frozen=True)
class Share:
    """One worker's part of the machine."""

    slot: int
    threads: int
    memory: int
    more_memory: str = "Raise --max-memory, or use fewer --jobs."


class Supervisor:
    """Keeps one worker, which serves job after job because importing torch takes seconds."""

    def __init__(self, share: Share) -> None:
        self._share = share
        self._process: subprocess.Popen[bytes] | None = None
        self._messages: queue.Queue[Any] = queue.Queue()
        self._baseline = 0

    def run(self, job: Job, progress: Progress | None, cancelled: Callable[[], bool]) -> ModelReport:
        process = self._process if self._process and self._process.poll() is None else self._start()
        assert process.stdin
        with suppress(OSError):  # a dead worker is noticed below
            pickle.dump((job, self._share.slot, self._share.threads), process.stdin)
            process.stdin.flush()
        report, healthy = self._watch(job, process, progress, cancelled)
        used = _memory(process)
        if report.detectors:
            self._baseline = self._baseline or used
        if not healthy or (self._baseline and used > self._baseline + _WORN):
            self.stop()
        return report

    def stop(self) -> None:
        if process := self._process:
            self._process, self._baseline = None, 0
            process.kill()
            process.wait()
            scratch.clean_up_after(process.pid)
            with suppress(OSError):
                assert process.stdin
                process.stdin.close()

    def _start(self) -> subprocess.Popen[bytes]:
        self.stop()
        threads = {"OMP_NUM_THREADS": str(self._share.threads), "OPENBLAS_NUM_THREADS": "1"}
        self._process = subprocess.Popen(
            [*COMMAND, str(os.getpid())],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=None if os.environ.get("LRED_DEBUG") else subprocess.DEVNULL,
            env={**hardware.ENVIRONMENT, **threads, **os.environ},
            start_new_session=True,  # Ctrl-C is ours to handle
        )
        self._messages = queue.Queue()
        threading.Thread(target=_relay, args=(self._process.stdout, self._messages), daemon=True).start()
        return self._process

    def _watch(
        self, job: Job, process: subprocess.Popen[bytes], progress: Progress | None, cancelled: Callable[[], bool]
    ) -> tuple[ModelReport, bool]:
        """Wait for the report. The flag says whether the worker can take another job."""
        started = heard = time.monotonic()
        stage, timeout = "", job.settings.timeout
        while not cancelled():
            with suppress(queue.Empty):
                message = self._messages.get(timeout=0.05)
                if isinstance(message, ModelReport):
                    return message, True
                if message is None:
                    reason = f"the scanning process died (status {process.wait()}). The file may be damaged or hostile."
                    return job.report("error", reason), False
                heard = time.monotonic()
                started = heard if message[0] == "loading" else started
                stage = message[0]
                if progress:
                    progress(*message)
            if _memory(process) > self._share.memory:
                gigabytes = self._share.memory / 2**30
                reason = f"the scan needed over {gigabytes:.3g} GB. {self._share.more_memory}"
                return job.report("error", reason), False
            now = time.monotonic()
            if timeout and stage not in ("", "downloading") and now - started > timeout + GRACE:
                return job.advised(job.report("inconclusive", str(OutOfTime(timeout)), timed_out=True)), False
            if stage != "downloading" and now - heard > STALL:
                reason = f"the scan made no progress for {STALL:g} s. The file may be damaged or hostile."
                return job.report("inconclusive", reason, timed_out=True), False
        return job.interrupted(), False


def _relay(stream: IO[bytes], messages: queue.Queue[Any]) -> None:
    with stream, suppress(Exception):
        while True:
            messages.put(pickle.load(stream))
    messages.put(None)


def _memory(process: subprocess.Popen[bytes]) -> int:
    try:
        return psutil.Process(process.pid).memory_info().rss
    except psutil.Error:
        return 0
