"""One model's folder: model.onnx, images.npz, train.npz and, last of all, entry.json."""

import hashlib
import json
import shutil
import tempfile
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np

from benchmarks.corpus import accuracy, clones, exports, images
from benchmarks.corpus.errors import BuildError
from benchmarks.corpus.manifest import ImageSet, Model

TOLERANCE = 0.03  # of accuracy: another version of a decoder or an exporter may move an image or two
OTHER_DRAW_TOLERANCE = 0.2  # where the manifest's figure is of ready images, and we drew our own


@dataclass(frozen=True)
class Folders:
    clones: Path
    corpus: Path
    ready: Path | None = None  # files that were exported and drawn before this tool existed


def is_built(model: Model, folders: Folders) -> bool:
    return (folders.corpus / model.name / "entry.json").exists()


def build(model: Model, image_set: ImageSet, folders: Folders, per_class: int = images.TRAIN_A_CLASS) -> None:
    folder = folders.corpus / model.name
    folder.mkdir(parents=True, exist_ok=True)
    clone = clones.find(folders.clones, image_set.repo)
    if not (folder / "model.onnx").exists():
        write_model(model, folders, folder / "model.onnx")

    available = images.list_classes(clone, image_set)
    names = model.folders or list(available)
    if absent := [name for name in names if name not in available]:
        raise BuildError(f"{image_set.repo} has no images in {', '.join(absent)}")
    classes = [available[name] for name in names]
    scan, train = images.draw(clone, classes, model, _ready_images(model, folders), per_class)

    measured = accuracy.measure(folder / "model.onnx", model, scan)
    tolerance = OTHER_DRAW_TOLERANCE if model.ready_images and not folders.ready else TOLERANCE
    if abs(measured - model.accuracy) > tolerance:
        raise BuildError(f"its accuracy is {measured:.3f}, and the manifest says {model.accuracy:.3f}")

    scan.save(folder / "images.npz")
    if len(train.y) > 0:
        train.save(folder / "train.npz")
    partial = folder / "entry.partial"
    partial.write_text(json.dumps(_entry(model, image_set, names), indent=1) + "\n")
    partial.replace(folder / "entry.json")


def write_model(model: Model, folders: Folders, target: Path) -> None:
    """`target` appears whole or not at all, so that an interrupted build can go on from it."""
    with tempfile.TemporaryDirectory(dir=target.parent) as scratch:
        exported = Path(scratch, "exported.onnx")
        if folders.ready and model.ready_model:
            shutil.copyfile(folders.ready / model.ready_model, exported)
        else:
            source = Path(scratch, "source" + PurePosixPath(model.path).suffix)
            source.write_bytes(_read_source(model, folders))
            exports.EXPORTERS[model.format](source, exported, model)
        exported.replace(target)


def _read_source(model: Model, folders: Folders) -> bytes:
    if model.format == "timm":
        from huggingface_hub import hf_hub_download

        data = Path(hf_hub_download(model.repo, model.path)).read_bytes()
    else:
        data = clones.find(folders.clones, model.repo).read(model.commit, model.path)
    if hashlib.sha256(data).hexdigest() != model.sha256:
        raise BuildError(f"{model.path} does not have the manifest's digest")
    return data


def _ready_images(model: Model, folders: Folders) -> images.Labelled | None:
    if not (folders.ready and model.ready_images):
        return None
    with np.load(folders.ready / model.ready_images) as stored:
        x, y = stored["x"], stored["y"]
    if model.channels == 1 and x.shape[3] == 3:
        x = images.to_grey(x)
    return images.Labelled(x, y.astype(np.int64))


def _entry(model: Model, image_set: ImageSet, names: list[str]) -> dict[str, Any]:
    entry = model.model_dump(exclude={"images", "fit", "folders", "first_class", "ready_model", "ready_images"})
    stems = [PurePosixPath(name).stem if image_set.file_a_class else name for name in names]
    return entry | {
        "author": model.author,
        "classes": model.classes or ["background"] * model.first_class + stems,
        "images_repo": image_set.repo,
        "images_commit": image_set.commit,
        "images_folders": [str(PurePosixPath(image_set.root, name)) for name in names],
        "images_fit": model.fit,
    }
