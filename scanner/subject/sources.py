"""The files that one scan depends on, each found and read once. Needs no torch, so the cache can use it."""

from dataclasses import dataclass

from converters.files import ModelFile
from scanner.inputs import candidates, sidecar
from scanner.settings import Settings


@dataclass(frozen=True)
class Sources:
    model: ModelFile
    sidecar: sidecar.Sidecar
    images: candidates.Candidates | None


def gather(model: ModelFile, settings: Settings) -> Sources:
    images = candidates.draw(settings.images, settings.per_class, settings.seed) if settings.images else None
    return Sources(model, sidecar.find(model.path), images)
