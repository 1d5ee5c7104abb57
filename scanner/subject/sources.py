"""The files that one scan depends on, each found and read once. Needs no torch, so the cache can use it."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from converters import paths
from converters.errors import ChangedError, ModelError
from converters.files import ModelFile, open_model
from scanner.errors import InputError, Unfaithful
from scanner.inputs import candidates, sidecar
from scanner.inputs.text import read_text
from scanner.settings import Settings


@dataclass(frozen=True)
class Text:
    """A file of labels or a config, as it was when the scan began."""

    path: Path
    stamp: paths.Stamp
    content: str | None  # None if it cannot be read: the scan says why, if it matters


@dataclass(frozen=True)
class Baseline:
    name: str  # the path that was given
    sha256: str  # of a checkpoint, if the file is its export
    file: ModelFile


@dataclass(frozen=True)
class Sources:
    model: ModelFile
    sidecar: sidecar.Sidecar
    images: candidates.Candidates | None
    texts: tuple[Text | None, ...] = ()  # the labels and the two configs
    baselines: tuple[Baseline, ...] = ()

    def check_unchanged(self) -> None:
        """Raises unless the files are still those that were hashed, so that the result is theirs."""
        self.model.check_unchanged()
        for baseline in self.baselines:
            with about_baseline(baseline.name):
                baseline.file.check_unchanged()
        if self.images:
            self.images.check_unchanged()
        for text in filter(None, self.texts):
            if _text(text.path) != text:
                raise ChangedError(text.path.name)
        if sidecar.find(self.model.named) != self.sidecar:
            raise ChangedError(f"{sidecar.PREPROCESSOR} or {sidecar.CONFIG}")


def gather(model: ModelFile, settings: Settings, baselines: tuple[Baseline, ...] = ()) -> Sources:
    """Unless they are given open, the baselines are those of the settings, as ONNX files."""
    beside = sidecar.find(model.named)
    texts = tuple(_text(Path(path)) if path else None for path in (settings.labels, beside.preprocessor, beside.config))
    images = candidates.draw(settings.images, settings.per_class, settings.seed) if settings.images else None
    if settings.baselines and not images:
        raise InputError("--baseline needs images, on which the two models are compared. Give --images.")
    return Sources(model, beside, images, texts, baselines or tuple(map(_baseline, settings.baselines)))


@contextmanager
def about_baseline(name: str) -> Iterator[None]:
    """A fault of this file must not read as one of the model's."""
    try:
        yield
    except (ModelError, InputError, Unfaithful) as error:
        raise InputError(f"baseline {name}: {error}") from error


def _baseline(name: str) -> Baseline:
    with about_baseline(name):
        file = open_model(Path(name))
        return Baseline(name, file.sha256, file)


def _text(path: Path) -> Text:
    stamp = paths.stamp(path)
    try:
        return Text(path, stamp, read_text(path))
    except ValueError:
        return Text(path, stamp, None)
