"""The manifest: where each model and its images come from, and what was measured."""

from pathlib import Path
from typing import Literal

from pydantic import BaseModel, ConfigDict

PATH = Path(__file__).with_name("manifest.json")

Fit = Literal["stretch", "centre-crop"]
Format = Literal["onnx", "keras", "tflite", "ultralytics", "timm"]


class Record(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)


class ImageSet(Record):
    """A folder of a repository, with one subfolder a class."""

    repo: str
    commit: str
    root: str
    file_a_class: bool = False  # there are no subfolders: each image is a class of its own


class Preprocessing(Record):
    """The model takes (pixel_0_255 * scale - mean) / std. With `bgr`, the channels are reversed first."""

    scale: float
    mean: list[float]  # one value a channel
    std: list[float]
    bgr: bool = False


class Model(Record):
    name: str
    repo: str
    path: str
    commit: str
    licence: str
    sha256: str  # of the file at `path`
    format: Format
    kind: str
    architecture: str
    pretrained: bool
    quantised: bool = False
    task: str
    input_size: int
    layout: Literal["NHWC", "NCHW"]
    preprocessing: Preprocessing
    accuracy: float  # on images.npz
    images: str  # a key of Manifest.image_sets
    fit: Fit
    folders: list[str] | None = None  # in class order; by default all of the set's, sorted
    classes: list[str] | None = None  # by default the folders' names
    first_class: int = 0  # 1 where output 0 is a background class, which has no images
    shared: bool = False  # seen while the method was designed, so no fair test of it
    blind: bool = False  # collected after the verdict was frozen, and never planted in
    ready_model: str | None = None  # paths inside the folder that --ready names
    ready_images: str | None = None
    note: str = ""

    @property
    def author(self) -> str:
        return self.repo.partition("/")[0]

    @property
    def channels(self) -> int:
        return len(self.preprocessing.mean)


class Manifest(Record):
    image_sets: dict[str, ImageSet]
    models: list[Model]


def load(path: Path = PATH) -> Manifest:
    return Manifest.model_validate_json(path.read_bytes())
