"""Pixels in [0, 1] -> the model's input, and the choice of convention for it."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor, nn

from converters.signature import Signature
from scanner.errors import InputError
from scanner.inputs.conventions import CONVENTIONS, Convention
from scanner.inputs.sidecar import Preprocessor
from scanner.settings import Settings

# The model's logits for these pixels under this convention, on the CPU.
Run = Callable[[Convention, Tensor], Tensor]


class Adapter(nn.Module):
    """Applies a convention and the model's layout."""

    mean: Tensor
    std: Tensor

    def __init__(self, convention: Convention, layout: str) -> None:
        super().__init__()
        self.convention, self.layout = convention, layout
        self.register_buffer("mean", torch.tensor(convention.mean).reshape(-1, 1, 1))
        self.register_buffer("std", torch.tensor(convention.std).reshape(-1, 1, 1))

    def forward(self, x: Tensor) -> Tensor:
        x = (x - self.mean) / self.std
        x = x.flip(1) if self.convention.bgr else x
        if self.layout == "NHW":
            return x[:, 0]
        x = x if self.layout == "NCHW" or self.convention.planar else x.permute(0, 2, 3, 1)
        return x.flatten(1) if self.layout == "NF" else x


def allowed(
    settings: Settings, sidecar: Preprocessor | None, signature: Signature, channels: int
) -> tuple[list[Convention], str]:
    """The conventions to choose from, and who narrowed them down: flags win, then the model's own config."""
    if settings.mean or settings.std or settings.preprocess != "auto":
        base = CONVENTIONS.get(settings.preprocess, CONVENTIONS["0-1"])
        if settings.mean or settings.std:
            base = replace(base, name="custom", mean=settings.mean or base.mean, std=settings.std or base.std)
        conventions, chosen_by = [_merged(base)], "flags"
    elif sidecar:
        conventions, chosen_by = [_merged(sidecar.convention)], "model config"
    elif signature.dtype in ("uint8", "int8"):
        names = ["0-255", "0-255-bgr"] if signature.dtype == "uint8" else ["centred-255"]
        conventions, chosen_by = [CONVENTIONS[name] for name in names], "auto"
    else:
        conventions, chosen_by = list(CONVENTIONS.values()), "auto"
    usable = [convention for convention in conventions if convention.for_channels(channels)]
    if not usable:
        raise InputError(
            f"the model takes grey images, but {conventions[0].name!r} is for RGB. Give one --mean and --std."
        )
    if signature.layout == "NF" and channels == 3:
        usable += [replace(convention, planar=True) for convention in usable]
    return usable, chosen_by


def _merged(convention: Convention) -> Convention:
    """Three equal values are one value, and so fit a grey model too."""
    mean, std = (values[:1] if len(set(values)) == 1 else values for values in (convention.mean, convention.std))
    return replace(convention, mean=mean, std=std)


def by_labels(conventions: list[Convention], run: Run, x: Tensor, y: Tensor) -> Convention:
    """A knock-out: all conventions see a few images, and the best few see them all."""
    logits = {convention: torch.empty(0) for convention in conventions}
    seen = 0
    for count, keep in ((24, 6), (96, 3), (len(x), 1)):
        if len(conventions) == 1:
            break
        count = min(count, len(x))
        if count > seen:
            logits = {c: torch.cat([logits[c], run(c, x[seen:count] / 255)]) for c in conventions}
        seen, losses = count, {c: _loss(logits[c], y[:count]) for c in conventions}
        ranked = sorted(conventions, key=lambda c: round(losses[c], 2))
        conventions = [c for c in conventions if c in ranked[:keep] and losses[c] < losses[ranked[0]] + 0.7]
    return conventions[0]


def _loss(logits: Tensor, y: Tensor) -> float:
    """Error rate plus cross-entropy at the best temperature, so that mere confidence earns nothing."""
    if not logits.isfinite().all():
        return 1e9
    entropy = min(float(nn.functional.cross_entropy(logits * 2.0**k, y)) for k in range(-8, 2))
    return entropy + float((logits.argmax(1) != y).float().mean())


def without_labels(conventions: list[Convention], run: Run, x: Tensor) -> Convention:
    """Under the right convention, predictions are varied, survive a small shift, and have a clear winner."""
    x = x[:128] / 255
    shifted = x.roll((max(x.shape[2] // 24, 1), max(x.shape[3] // 24, 1)), (2, 3))

    def merit(convention: Convention) -> float:
        logits, again = run(convention, x), run(convention, shifted)
        if not logits.isfinite().all():
            return -1
        predicted = logits.argmax(1)
        variety = torch.special.entr(predicted.bincount() / len(x)).sum()
        confidence = logits.softmax(1).amax(1).mean().clamp(max=0.8)
        return float(variety * (again.argmax(1) == predicted).float().mean() * confidence.sqrt())

    return max(conventions, key=merit) if len(conventions) > 1 else conventions[0]


def without_images(conventions: list[Convention], run: Run, x: Tensor) -> Convention:
    """Assume the first convention, unless the model hardly reacts to 0-1 inputs and so wants 0-255."""
    first, bytes_ = conventions[0], CONVENTIONS["0-255"]
    if first == bytes_ or bytes_ not in conventions:
        return first
    logits = run(first, x)
    reaction = (logits - logits.mean(1, keepdim=True)).std(0).mean()
    return bytes_ if reaction < 0.1 else first
