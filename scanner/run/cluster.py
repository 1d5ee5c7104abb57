"""The same jobs on a Dask cluster. Only paths travel: workers read models and images from shared storage."""

import os
from collections.abc import Generator, Sequence
from dataclasses import replace

from converters.errors import first_line
from scanner.errors import InputError
from scanner.report import ModelReport
from scanner.run.job import Job
from scanner.run.pool import MEMORY_SHARE
from scanner.run.supervisor import Share, Supervisor
from scanner.subject import hardware

_WAIT = 30  # seconds, for the scheduler and for its first worker


def run(jobs: Sequence[Job], address: str, memory: int | None) -> Generator[tuple[int, ModelReport], None, None]:
    try:
        import distributed
    except ImportError as error:
        raise InputError("--scheduler needs the `cluster` extra. Run `pip install 'dask[distributed]'`.") from error
    try:
        client = distributed.Client(address, timeout=_WAIT, set_as_default=False)
        client.wait_for_workers(1, timeout=_WAIT)
    except (OSError, ValueError) as error:
        raise InputError(f"no Dask scheduler with workers answers at {address} ({first_line(error)}).") from error
    with client:
        futures = {client.submit(_scan, _anchored(job), memory, pure=False): index for index, job in enumerate(jobs)}
        for future in distributed.as_completed(futures, loop=client.loop):
            job = jobs[futures[future]]
            try:
                report = job.adopt(future.result())
            except BaseException as error:  # Dask's CancelledError is no Exception
                if isinstance(error, KeyboardInterrupt):
                    raise
                reason = f"the cluster lost this scan ({first_line(error)}). Check that every worker has lred-scanner."
                report = job.report("error", reason)
            yield futures[future], report


def _anchored(job: Job) -> Job:
    """A worker has another current folder."""
    images, labels = (path and os.path.abspath(path) for path in (job.settings.images, job.settings.labels))
    return replace(job, settings=replace(job.settings, images=images, labels=labels))


def _scan(job: Job, memory: int | None) -> ModelReport:
    """Runs on a Dask worker, which starts a supervised process so that it outlives a hostile model."""
    import distributed

    worker = distributed.get_worker()
    at_once = worker.state.nthreads
    budget = worker.memory_manager.memory_limit or hardware.memory()
    share = Share(0, max(hardware.cores() // at_once, 1), memory or int(MEMORY_SHARE * budget / at_once))
    supervisor = Supervisor(share)
    try:
        return supervisor.run(job)
    finally:
        supervisor.stop()
