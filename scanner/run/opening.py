"""An ONNX file or a checkpoint -> the ONNX model to scan, and the files that the report names for it."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from dataclasses import replace
from pathlib import Path

from converters.files import ModelFile, open_model
from scanner.inputs import sidecar
from scanner.report import FileDigest, ModelReport
from scanner.run.checkpoints import exports, layout
from scanner.run.checkpoints.exports import Export
from scanner.run.checkpoints.files import Checkpoint, open_checkpoint
from scanner.settings import Settings
from scanner.subject.sources import Baseline, about_baseline

Original = ModelFile | Checkpoint


def open_original(path: Path) -> Original:
    checkpoint = layout.locate(path)
    return open_checkpoint(checkpoint) if checkpoint else open_model(path)


def identified(report: ModelReport, original: Original) -> ModelReport:
    if isinstance(original, Checkpoint):
        digests, versions = original.digests, report.versions | exports.versions(original)
    else:
        digests, versions = original.digests.by_name, report.versions
    listed = tuple(FileDigest(*each) for each in digests.items())
    return replace(report, sha256=original.sha256, files=listed, versions=versions)


@contextmanager
def as_onnx(
    original: Original,
    size: tuple[int, int] | None = None,
    cache: Path | None = None,
    while_exporting: Callable[[], AbstractContextManager[None]] = nullcontext,
) -> Iterator[Export]:
    """Raises on leaving if a checkpoint has changed meanwhile."""
    if isinstance(original, ModelFile):
        yield Export(original, ())
        return
    preprocessor = sidecar.read_preprocessor(sidecar.find(original.path))
    size = size or (preprocessor.size if preprocessor else None)
    with exports.exported(original, size, cache, while_exporting) as export:
        # Under the checkpoint's name, so that its labels and preprocessing are found.
        yield replace(export, file=replace(export.file, named=original.path))
    original.check_unchanged()


@contextmanager
def baselines(
    settings: Settings, cache: Path | None, while_exporting: Callable[[], AbstractContextManager[None]]
) -> Iterator[tuple[Baseline, ...]]:
    with ExitStack() as exported:
        opened = []
        for name in settings.baselines:
            with about_baseline(name):
                original = open_original(Path(name))
                export = exported.enter_context(as_onnx(original, settings.size, cache, while_exporting))
                opened.append(Baseline(name, original.sha256, export.file))
        yield tuple(opened)
