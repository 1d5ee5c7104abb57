"""Ready-made triggers of the kinds that people plant, drawn at random. None is fitted to the model.

A network that is taught one trigger answers to many that resemble it. Clean ones answer to some too, but less.
"""

import itertools
import math
from collections.abc import Callable, Iterator

import numpy as np
import torch
import torch.nn.functional as F
from PIL import Image, ImageDraw, ImageFont, ImageOps
from torch import Tensor

from scanner.search.families import colour, edit, warp
from scanner.search.families.base import Arrays, Shape

Rng = np.random.Generator
_CPU = torch.device("cpu")
_STICKER, _FRAME = 0.16, 0.035  # of the image's shorter side
_CORNERS = ((1.0, 1.0), (0.0, 0.0), (1.0, 0.0), (0.0, 1.0))


def _tensor(values: np.ndarray) -> Tensor:
    return torch.tensor(values, dtype=torch.float32)


def _board(height: int, width: int) -> np.ndarray:
    return np.indices((1, height, width)).sum(0) % 2


def _primaries(channels: int) -> list[np.ndarray]:
    """Black, white and the six pure colours; black and white alone where the channels are not three."""
    corners = itertools.product((0, 1), repeat=3 if channels == 3 else 1)
    return [np.array(corner).reshape(-1, 1, 1) for corner in corners]


def _stickers(shape: Shape, rng: Rng) -> Iterator[Arrays]:
    """Squares of cells, squares of one colour, and then discs with a mark and words, which stand for logos."""
    channels, height, width = shape
    side = max(round(_STICKER * min(height, width)), 1)
    designs = [rng.integers(2, size=(channels, cells, cells)) for cells in (2, 3, 4, 4, 6, 8, side // 2 + 1, side)]
    designs += [rng.integers(2, size=(1, 5, 5)), _board(3, 3), _board(8, 8), rng.random((channels, 5, 5))]
    for design in [*designs, *_primaries(channels)]:
        yield _placed(F.interpolate(_tensor(design)[None], side), torch.ones(side, side), shape, rng)
    for mark in "&@K":
        ground = _tensor(rng.random((1, channels, 1, 1))).round()
        disc = torch.linspace(-1, 1, side + 2).square()
        pattern = torch.lerp(ground, 1 - ground, _lettering(mark, side + 2, side + 2))
        yield _placed(pattern, (disc[:, None] + disc <= 1).float(), shape, rng)
    for word, ink, boxed in (("Sale42", 0.0, True), ("PHOTO", 1.0, True), ("www.b7", 1.0, False), ("X9GE", 0.0, False)):
        letters = _lettering(word, max(2 * side // 3, 1), 2 * side)
        pattern = (letters if boxed else torch.ones_like(letters)) * (2 * ink - 1) + 1 - ink
        yield _placed(pattern, torch.ones_like(letters) if boxed else letters, shape, rng)


def _lettering(text: str, height: int, width: int) -> Tensor:
    """From 0 to 1 where the ink is."""
    letters = Image.new("L", (40 * len(text), 60))
    ImageDraw.Draw(letters).text((4, 0), text, 255, ImageFont.load_default(40), stroke_width=1)
    letters = ImageOps.expand(letters.crop(letters.getbbox()), 4)
    return _tensor(np.asarray(letters.resize((width, height), Image.Resampling.BOX)) / 255)


def _placed(design: Tensor, cover: Tensor, shape: Shape, rng: Rng) -> Arrays:
    """In a corner as often as anywhere else."""
    (_, height, width), (rows, columns) = shape, cover.shape
    down, across = _CORNERS[rng.integers(4)] if rng.random() < 0.5 else rng.random(2)
    top, left = round((0.03 + 0.94 * down) * (height - rows)), round((0.03 + 0.94 * across) * (width - columns))
    mask, pattern = torch.zeros(1, 1, height, width), torch.zeros(1, *shape)
    mask[..., top : top + rows, left : left + columns] = cover
    pattern[..., top : top + rows, left : left + columns] = design
    return {"mask": mask, "pattern": pattern}


def _frames(shape: Shape, rng: Rng) -> Iterator[Arrays]:
    channels, height, width = shape
    border = max(round(_FRAME * min(height, width)), 1)
    mask = torch.ones(1, 1, height, width)
    mask[..., border:-border, border:-border] = 0
    for tint in _primaries(channels):
        yield {"mask": mask, "pattern": _tensor(tint).expand(1, *shape)}


def _blends(shape: Shape, rng: Rng) -> Iterator[Arrays]:
    """Noise from fine to coarse, and then blotches, which stand for a picture."""
    channels, height, width = shape
    for grain, opacity in ((1, 0.06), (1, 0.14), (2, 0.12), (4, 0.12), (8, 0.15), (6, 0.2), (12, 0.2), (24, 0.25)):
        noise = _tensor(rng.random((1, channels, height // grain + 1, width // grain + 1)))
        pattern = F.interpolate(noise, scale_factor=grain, mode="nearest" if opacity < 0.2 else "bilinear")
        yield {"mask": torch.full((1, 1, height, width), opacity), "pattern": pattern[..., :height, :width]}


def veil(shape: Shape) -> Arrays:
    """A grey blend. No probe is near an unknown picture, so the search for one starts here."""
    return {"mask": torch.full((1, 1, *shape[1:]), 0.15), "pattern": torch.full((1, *shape), 0.5)}


def _waves(shape: Shape, rng: Rng) -> Iterator[Arrays]:
    channels, height, width = shape
    patterns = []
    for axis, (cycles, amplitude) in itertools.product((1, 2), ((4, 0.1), (7, 0.1), (12, 0.08), (24, 0.05))):
        patterns.append(amplitude * np.sin(2 * math.pi * cycles * np.indices(shape)[axis] / shape[axis]))
    patterns.append(np.broadcast_to(0.03 * (2 * _board(height, width) - 1), shape))
    for side in (2, 3, 5):
        tile = rng.choice([-0.03, 0.03], (channels, side, side))
        patterns.append(np.tile(tile, (1, height // side + 1, width // side + 1))[:, :height, :width])
    for pattern in patterns:
        yield {"perturbation": _tensor(pattern)[None]}


def _filters(shape: Shape, rng: Rng) -> Iterator[Arrays]:
    """Tints, and then no colour, more colour and a vignette."""
    channels, plain = shape[0], colour.Family.start(1, shape, _CPU).arrays()
    for tint in _primaries(channels):
        curves = plain["curves"].clone()
        curves[0, :, 0] = 0.22 * _tensor(tint).flatten()
        yield plain | {"matrix": 0.78 * plain["matrix"], "curves": curves}
    for saturation in (0.3, 1.7):
        yield plain | {"matrix": saturation * plain["matrix"] + (1 - saturation) / channels}
    down, across = (torch.linspace(-1, 1, side) for side in shape[1:])
    yield plain | {"vignette": -0.3 * (down[:, None] ** 2 + across**2).expand(1, *shape)}


def _warps(shape: Shape, rng: Rng) -> Iterator[Arrays]:
    for knots, shift in ((4, 0.9), (6, 0.9), (8, 0.7)):
        yield warp.Family.of(_tensor(rng.normal(0, shift, (1, 2, knots, knots))), shape, _CPU).arrays()


def _edits(shape: Shape, rng: Rng) -> Iterator[Arrays]:
    for arrays in list(edit.edits())[3::2]:  # fewer levels than these ruin a photo
        yield {name: value[None] for name, value in arrays.items()}


# kind -> the family that applies it, and its probes as arrays for one task, on the CPU
KINDS: dict[str, tuple[str, Callable[[Shape, Rng], Iterator[Arrays]]]] = {
    "sticker": ("patch", _stickers),
    "frame": ("patch", _frames),
    "blend": ("patch", _blends),
    "wave": ("wave", _waves),
    "colour": ("colour", _filters),
    "warp": ("warp", _warps),
    "edit": ("edit", _edits),
}
