"""The same jobs on a Dask cluster. Only paths travel: workers read models and images from shared storage."""

import logging
import os
import queue
import time
from collections.abc import Generator, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from converters.errors import first_line
from scanner.errors import InputError
from scanner.report import ModelReport
from scanner.run.job import Job
from scanner.run.pool import MEMORY_SHARE
from scanner.run.supervisor import Share, Supervisor
from scanner.runtime import hardware

_WAIT = 30  # seconds, for the scheduler, for its first worker, and for another when the last one is gone


def run(jobs: Sequence[Job], address: str, memory: int | None) -> Generator[tuple[int, ModelReport], None, None]:
    try:
        import distributed
    except ImportError as error:
        raise InputError("--scheduler needs the `cluster` extra. Run `pip install 'dask[distributed]'`.") from error
    if not os.environ.get("LRED_DEBUG"):
        logging.disable(logging.ERROR)  # Dask logs tracebacks of what our reports explain
    try:
        client = distributed.Client(address, timeout=_WAIT, set_as_default=False)
        client.wait_for_workers(1, timeout=_WAIT)
    except (OSError, ValueError) as error:
        raise InputError(f"no Dask scheduler with workers answers at {address} ({first_line(error)}).") from error
    with client:  # closing it cancels whatever has not finished
        yield from _results(client, jobs, memory)


def _results(client: Any, jobs: Sequence[Job], memory: int | None) -> Generator[tuple[int, ModelReport], None, None]:
    pending = {client.submit(_scan, _anchored(job), memory, pure=False): index for index, job in enumerate(jobs)}
    finished: queue.Queue[Any] = queue.Queue()
    for future in pending:
        future.add_done_callback(finished.put)
    patience = min([_WAIT, *(job.settings.timeout or _WAIT for job in jobs)])
    staffed = time.monotonic()
    while pending:
        try:
            future = finished.get(timeout=1)
        except queue.Empty:
            if _has_workers(client):
                staffed = time.monotonic()
            elif time.monotonic() - staffed > patience:
                break  # Dask itself would keep the jobs waiting for ever
        else:
            index = pending.pop(future)
            yield index, _report(future, jobs[index])
    for index in pending.values():
        reason = "the cluster has no workers left. Start some and run again: finished models are cached."
        yield index, jobs[index].report("error", reason)


def _has_workers(client: Any) -> bool:
    with suppress(Exception):  # a scheduler that does not answer has none for us
        return bool(client.nthreads(callback_timeout=_WAIT))
    return False


def _report(future: Any, job: Job) -> ModelReport:
    try:
        return job.adopt(future.result())
    except KeyboardInterrupt:
        raise
    except BaseException as error:  # Dask's CancelledError is no Exception
        fix = "Check that the scheduler and every worker are running, and have lred-scanner."
        return job.report("error", f"the cluster lost this scan ({first_line(error)}). {fix}")


def _anchored(job: Job) -> Job:
    """A worker has another current folder."""
    images, labels = (path and str(Path(path).absolute()) for path in (job.settings.images, job.settings.labels))
    baselines = tuple(str(Path(path).absolute()) for path in job.settings.baselines)
    return replace(job, settings=replace(job.settings, images=images, labels=labels, baselines=baselines))


def _scan(job: Job, memory: int | None) -> ModelReport:
    """Runs on a Dask worker, which starts a supervised process so that it outlives a hostile model."""
    import distributed

    worker = distributed.get_worker()
    at_once = worker.state.nthreads
    budget = worker.memory_manager.memory_limit or hardware.memory()
    memory = memory or int(MEMORY_SHARE * budget / at_once)
    advice = "Raise --max-memory, or give the Dask worker a higher --memory-limit or fewer --nthreads."
    share = Share(0, max(hardware.cores() // at_once, 1), memory, advice)
    # Dask cannot stop a thread. It only marks the task, when the client cancels it, exits or is killed.
    task = worker.state.tasks[worker.get_current_task()]
    supervisor = Supervisor(share)
    try:
        return supervisor.run(job, None, lambda: task.state == "cancelled")
    finally:
        supervisor.stop()
