"""An image of any size -> pixels of the size that the model takes."""

from dataclasses import dataclass

import numpy as np
from PIL import Image, ImageOps


@dataclass(frozen=True)
class Centre:
    """The middle of an image, in shares of its shorter edge."""

    height: float
    width: float


@dataclass(frozen=True)
class OwnSize:
    """No resizing at all."""


@dataclass(frozen=True)
class Geometry:
    """Resize, then take the centre at the model's size. With no `resize`, go straight to that size."""

    resize: int | tuple[int, int] | Centre | OwnSize | None = None  # the shorter edge, or (height, width)
    resample: int = Image.Resampling.BILINEAR
    crop: bool = False  # with no `resize`: first cut the image to the model's proportions, rather than squash it

    def __str__(self) -> str:
        if isinstance(self.resize, int):
            return f"shorter edge to {self.resize}, then centre crop"
        if isinstance(self.resize, Centre):
            return f"centre crop to {self.resize.height:.0%} of the shorter edge, then resize"
        if isinstance(self.resize, OwnSize):
            return "centre crop"
        if self.resize:
            return "resize to {}x{}, then centre crop".format(*self.resize)
        return "centre crop, then resize" if self.crop else "resize"

    def fit(self, image: Image.Image, shape: tuple[int, int, int]) -> np.ndarray:
        """Return uint8 pixels of shape (channels, height, width)."""
        channels, height, width = shape
        image = image.convert("L" if channels == 1 else "RGB")
        if self.crop:
            image = ImageOps.fit(image, (width, height), self.resample)
        if isinstance(self.resize, Centre):
            sides = (max(int(share * min(image.size)), 1) for share in (self.resize.width, self.resize.height))
            image = _centre(image, *sides)
        image = _centre(image.resize(self._resized(image.size, (width, height)), self.resample), width, height)
        return np.asarray(image).reshape(height, width, channels).transpose(2, 0, 1)

    def _resized(self, own: tuple[int, int], wanted: tuple[int, int]) -> tuple[int, int]:
        """All three are (width, height)."""
        if isinstance(self.resize, int):
            width, height = (min(self.resize * side // min(own), 16 * self.resize) for side in own)
            return width, height
        if isinstance(self.resize, tuple):
            return self.resize[::-1]
        return own if isinstance(self.resize, OwnSize) else wanted


def _centre(image: Image.Image, width: int, height: int) -> Image.Image:
    """On black, where the image is smaller."""
    left, top = (image.width - width) // 2, (image.height - height) // 2
    return image.crop((left, top, left + width, top + height))
