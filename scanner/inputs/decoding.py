"""One image file or array -> 8-bit pixels of the size that the model takes."""

import os
import warnings
from dataclasses import dataclass

import numpy as np
from PIL import Image, ImageOps

from scanner.inputs.listing import Item

_FORMATS = ("PNG", "JPEG", "WEBP", "BMP", "TIFF", "PPM")


@dataclass(frozen=True)
class Geometry:
    """Resize, then take the centre at the model's size. With no `resize`, go straight to that size."""

    resize: int | tuple[int, int] | None = None  # the shorter edge, or (height, width)
    resample: int = Image.Resampling.BILINEAR

    def __str__(self) -> str:
        if isinstance(self.resize, int):
            return f"shorter edge to {self.resize}, then centre crop"
        return "resize to {}x{}, then centre crop".format(*self.resize) if self.resize else "resize"

    def fit(self, image: Image.Image, shape: tuple[int, int, int]) -> np.ndarray:
        """Return uint8 pixels of shape (channels, height, width)."""
        channels, height, width = shape
        image = image.convert("L" if channels == 1 else "RGB")
        if isinstance(self.resize, int):
            size = tuple(min(self.resize * side // min(image.size), 16 * self.resize) for side in image.size)
        else:
            size = (self.resize or (height, width))[::-1]
        left, top = (size[0] - width) // 2, (size[1] - height) // 2
        image = image.resize((size[0], size[1]), self.resample).crop((left, top, left + width, top + height))
        return np.asarray(image).reshape(height, width, channels).transpose(2, 0, 1)


def decode(item: Item) -> Image.Image:
    """Return an upright 8-bit grey or RGB image. Pillow raises many types for a corrupt file."""
    if isinstance(item, np.ndarray):
        return Image.fromarray(item[..., 0] if item.shape[2] == 1 else item[..., :3])
    if not os.path.isfile(item):
        raise FileNotFoundError("no such file")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        warnings.simplefilter("error", Image.DecompressionBombWarning)
        with Image.open(item, formats=_FORMATS) as file:
            image = ImageOps.exif_transpose(file)
        if image.mode.startswith("I") or image.mode == "F":  # Pillow's own conversion clips these at 255
            values = np.asarray(image, np.float64)
            white = 65535 if image.mode != "F" else 1 if values.max() <= 1 else 255
            return Image.fromarray(np.rint(values / white * 255).clip(0, 255).astype(np.uint8))
        return image.convert("L" if image.mode in ("1", "L", "LA") else "RGB")
