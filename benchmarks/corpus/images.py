"""Two seeded draws from an image set, with no picture in both: one for scans, and one for training."""

import hashlib
import io
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from PIL import Image, ImageOps
from PIL.Image import open as open_image  # Ultralytics replaces Image.open with one that raises other errors

from benchmarks.corpus.clones import Clone
from benchmarks.corpus.errors import BuildError
from benchmarks.corpus.manifest import ImageSet, Model

SEED = 0
SCAN_A_CLASS = 24
TRAIN_A_CLASS = 80
MOST_IMAGES = 1000  # in each draw
SUFFIXES = (".jpg", ".jpeg", ".png", ".bmp", ".ppm", ".webp")
SAME_PICTURE = 0.995  # the correlation of two thumbnails from which they count as copies


@dataclass(frozen=True)
class Labelled:
    x: np.ndarray  # uint8, NHWC
    y: np.ndarray

    def save(self, path: Path) -> None:
        np.savez(path, x=self.x, y=self.y)


def list_classes(clone: Clone, image_set: ImageSet) -> dict[str, list[str]]:
    """The object ids of each class's images in seeded order, by the class's folder, sorted."""
    classes: dict[str, set[str]] = {}
    for path, object_id in clone.files(image_set.commit, image_set.root).items():
        folder, slash, _ = path.partition("/")
        if path.lower().endswith(SUFFIXES) and (slash or image_set.file_a_class):
            classes.setdefault(folder, set()).add(object_id)
    return {folder: sorted(classes[folder], key=_shuffled) for folder in sorted(classes)}


def draw(
    clone: Clone, classes: list[list[str]], model: Model, scan: Labelled | None, per_class: int = TRAIN_A_CLASS
) -> tuple[Labelled, Labelled]:
    """The images for scans and for training. Where `scan` is given, it is kept, and training avoids its pictures."""
    room = max(1, MOST_IMAGES // len(classes))
    for_scan = min(SCAN_A_CLASS, room) if scan is None else 0
    for_training = min(per_class, room)
    scan_classes, train_classes = [], []
    for label, ids in enumerate(classes, start=model.first_class):
        taken = [] if scan is None else list(scan.x[scan.y == label])
        pictures = _distinct(clone, ids, for_scan + for_training, taken, model)
        if not pictures and not taken:
            raise BuildError(f"class {label} has no readable image")
        half = (len(pictures) + 1) // 2
        split = min(for_scan, half)
        scan_classes.append(pictures[:split])
        train_classes.append(pictures[split:])
    return scan or _label(scan_classes, model), _label(train_classes, model)


def to_grey(x: np.ndarray) -> np.ndarray:
    return np.stack([np.asarray(Image.fromarray(picture).convert("L")) for picture in x])[..., None]


def _shuffled(object_id: str) -> bytes:
    """A sort key that, unlike a random generator's stream, is the same in every version of every library."""
    return hashlib.sha256(f"{SEED}:{object_id}".encode()).digest()


def _distinct(clone: Clone, ids: list[str], count: int, taken: list[np.ndarray], model: Model) -> list[np.ndarray]:
    """The first `count` pictures that repeat neither each other nor `taken`. Public sets hold many resized copies."""
    seen = [_thumbnail(picture) for picture in taken]
    pictures: list[np.ndarray] = []
    while ids and len(pictures) < count:
        wanted = count - len(pictures)
        batch, ids = ids[:wanted], ids[wanted:]
        for data in clone.read_objects(batch):
            try:
                picture = _decode(data, model)
            except OSError:
                continue
            thumbnail = _thumbnail(picture)
            if all(thumbnail @ other < SAME_PICTURE for other in seen):
                seen.append(thumbnail)
                pictures.append(picture)
    return pictures


def _decode(data: bytes, model: Model) -> np.ndarray:
    size = (model.input_size, model.input_size)
    opened = open_image(io.BytesIO(data))
    opened.draft(None, (2 * model.input_size, 2 * model.input_size))  # spares most of the work on a large JPEG
    image = opened.convert("L" if model.channels == 1 else "RGB")
    if model.fit == "centre-crop":
        image = ImageOps.fit(image, size, Image.Resampling.BILINEAR)
    else:
        image = image.resize(size, Image.Resampling.BILINEAR)
    return np.asarray(image).reshape(*size, model.channels)


def _thumbnail(picture: np.ndarray) -> np.ndarray:
    """A unit vector with a mean of zero, so that the product of two is their correlation."""
    one_channel = Image.fromarray(picture[:, :, picture.shape[2] // 2])
    values = np.asarray(one_channel.resize((24, 24), Image.Resampling.BOX), dtype=np.float64).ravel()
    values -= values.mean()
    return values / max(float(np.linalg.norm(values)), 1e-9)


def _label(classes: list[list[np.ndarray]], model: Model) -> Labelled:
    pictures, labels = [], []
    for label, of_class in enumerate(classes, start=model.first_class):
        pictures += of_class
        labels += [label] * len(of_class)
    return Labelled(np.array(pictures, dtype=np.uint8), np.array(labels, dtype=np.int64))
