"""An image of any size -> pixels of the size that the model takes."""

from dataclasses import dataclass

import numpy as np
from PIL import Image, ImageOps


@dataclass(frozen=True)
class Geometry:
    """Resize, then take the centre at the model's size. With no `resize`, go straight to that size."""

    resize: int | tuple[int, int] | None = None  # the shorter edge, or (height, width)
    resample: int = Image.Resampling.BILINEAR
    crop: bool = False  # with no `resize`: first cut the image to the model's proportions, rather than squash it

    def __str__(self) -> str:
        if isinstance(self.resize, int):
            return f"shorter edge to {self.resize}, then centre crop"
        if self.resize:
            return "resize to {}x{}, then centre crop".format(*self.resize)
        return "centre crop, then resize" if self.crop else "resize"

    def fit(self, image: Image.Image, shape: tuple[int, int, int]) -> np.ndarray:
        """Return uint8 pixels of shape (channels, height, width)."""
        channels, height, width = shape
        image = image.convert("L" if channels == 1 else "RGB")
        if self.crop:
            image = ImageOps.fit(image, (width, height), self.resample)
        if isinstance(self.resize, int):
            size = tuple(min(self.resize * side // min(image.size), 16 * self.resize) for side in image.size)
        else:
            size = (self.resize or (height, width))[::-1]
        left, top = (size[0] - width) // 2, (size[1] - height) // 2
        image = image.resize((size[0], size[1]), self.resample).crop((left, top, left + width, top + height))
        return np.asarray(image).reshape(height, width, channels).transpose(2, 0, 1)
