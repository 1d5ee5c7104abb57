"""The unit of work everywhere: in the Python API, in a worker process and on a cluster."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass, replace
from functools import cache as memoise
from importlib import metadata
from pathlib import Path
from platform import python_version

from converters.errors import ModelError
from scanner.errors import explain
from scanner.report import ModelReport, Verdict
from scanner.runtime import hardware
from scanner.runtime.clock import Clock, Progress
from scanner.settings import Settings
from scanner.version import __version__


@dataclass(frozen=True)
class Job:
    name: str  # as the user wrote it, for the report
    path: str  # or an hf:// address
    settings: Settings
    cache: str | None = None

    def report(self, verdict: Verdict, reason: str | None, timed_out: bool = False) -> ModelReport:
        settings = self.settings.as_dict()
        return ModelReport(
            self.name, None, verdict, reason, timed_out=timed_out, settings=settings, versions=versions()
        )

    def adopt(self, report: ModelReport) -> ModelReport:
        """A report of the same scan made elsewhere, under this job's names for the files."""
        images = report.images and replace(report.images, path=self.settings.images or "")
        return replace(report, path=self.name, settings=self.settings.as_dict(), images=images)

    def advised(self, report: ModelReport) -> ModelReport:
        """After a time-out, name the flags that would help and are not yet in use."""
        flags = self.settings.shortcuts(report.device)
        if not report.timed_out or not flags:
            return report
        return replace(report, reason=f"{report.reason} To shorten the scan: {' or '.join(flags)}.")

    def interrupted(self) -> ModelReport:
        return self.report("inconclusive", "the scan was interrupted. Run it again: finished models are cached.")


@memoise
def versions() -> dict[str, str]:
    found = {"lred-scanner": __version__, "python": python_version()}
    for name in ("torch", "onnx", "onnxruntime", "onnxruntime-gpu", "numpy", "pillow"):
        with suppress(metadata.PackageNotFoundError):
            found[name] = metadata.version(name)
    return found


def run_job(job: Job, progress: Progress | None = None, slot: int = 0, threads: int | None = None) -> ModelReport:
    """Scan one model, or fetch its result from the cache. Never raises.

    `threads` says that this process is ours to tune. The imports are late so that a cached or
    unreadable model does not wait for torch.
    """
    path, settings, base = Path(job.path), job.settings, job.report("error", None)
    tell = progress or (lambda *_: None)
    try:
        from converters import files
        from scanner.run import cache, hub, opening
        from scanner.subject.sources import gather

        if hub.is_address(job.path):
            tell("downloading", 0, None)
            path = hub.download(job.path)
        tell("loading", 0, None)
        clock = Clock(settings.timeout, progress)
        try:
            original = opening.open_original(path)
        except ModelError as error:
            return replace(base, sha256=files.digest(path), reason=str(error))
        base, folder = opening.identified(base, original), Path(job.cache) if job.cache else None

        def exporting() -> AbstractContextManager[None]:
            tell("exporting", 0, None)
            return _tuned_torch(settings.threads, threads)

        with (
            opening.as_onnx(original, settings.size, folder, exporting) as model,
            opening.baselines(settings, folder, exporting) as baselines,
        ):
            if model.file is not original or baselines:  # an export and its scan each get the whole of --timeout
                tell("loading", 0, None)
                clock = Clock(settings.timeout, progress)
            sources = gather(model.file, settings, baselines)
            entry = cache.entry(folder, base, sources, settings) if folder else None
            if entry and (known := cache.load(entry)):
                return job.adopt(replace(known, files=base.files))
            from scanner import pipeline

            with _tuned_torch(settings.threads, threads):
                report = job.advised(pipeline.run(base, sources, settings, clock, slot))
            sources.check_unchanged()
        report = replace(report, warnings=(*model.warnings, *report.warnings))
        return cache.store(entry, report) if entry else report
    except Exception as error:
        return replace(base, reason=explain(error))


@contextmanager
def _tuned_torch(count: int | None, share: int | None) -> Iterator[None]:
    """The caller's own number of threads comes back afterwards."""
    import torch

    if share:
        hardware.tune_process(count or share)
    before = torch.get_num_threads()
    if count:
        torch.set_num_threads(count)
    try:
        yield
    finally:
        if count:
            torch.set_num_threads(before)
