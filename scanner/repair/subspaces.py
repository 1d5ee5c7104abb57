"""The directions of each layer's input that clean images use. A repair that stays out of them keeps more accuracy."""

from dataclasses import dataclass

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from converters.program import Step
from converters.trainable import Trainable
from scanner.triggers.base import Rng, floats

_RANK = 64  # directions of each layer
_SAMPLES = 1024  # inputs of each layer, which for a convolution are patches
_HALVED_AT = 0.3  # of the mean energy of those directions


@dataclass(frozen=True)
class Subspace:
    directions: Tensor  # (input, rank), orthonormal
    freedom: Tensor  # of each, from 0 for the most used to 1 for an unused one
    inputs_first: bool  # the weight is stored as (input, output)

    def avoided(self, change: Tensor, power: float = 1) -> Tensor:
        """A change of the layer's weight, with its part in each direction scaled by that one's freedom."""
        rows = change.T if self.inputs_first else change.flatten(1)
        rows = torch.addmm(rows, (rows @ self.directions) * (self.freedom**power - 1), self.directions.T)
        return rows.T if self.inputs_first else rows.view(change.shape)


@torch.no_grad()
def used_subspaces(trainable: Trainable, batches: list[Tensor], rng: Rng) -> dict[str, Subspace]:
    """By the name of the weight, for the plain convolutions and dense layers that read a stored tensor as it is."""
    weights = trainable.weights
    layers = [layer for layer in trainable.layers if _is_plain(layer, weights.get(layer.inputs[1]))]
    samples: list[list[Tensor]] = [[] for _ in layers]
    for batch in batches:
        for layer, value, drawn in zip(layers, trainable.trace(batch, layers)[1], samples, strict=True):
            drawn.append(_sample(value, weights[layer.inputs[1]], -(-_SAMPLES // len(batches)), rng))
    found = {}
    for layer, drawn in zip(layers, samples, strict=True):
        inputs, name = torch.cat(drawn).float().nan_to_num(0, 0, 0), layer.inputs[1]
        if inputs.any():
            inputs_first = layer.op != "Conv" and not layer.attributes.get("transB")
            found[name] = Subspace(*_strongest(inputs / inputs.abs().max(), rng), inputs_first)
    return found


def _is_plain(layer: Step, weight: Tensor | None) -> bool:
    if weight is None:
        return False
    if layer.op == "Conv":
        return weight.ndim == 4 and layer.attributes.get("group", 1) == 1
    return layer.op in ("Gemm", "MatMul") and weight.ndim == 2 and not layer.attributes.get("transA")


def _sample(value: Tensor, weight: Tensor, most: int, rng: Rng) -> Tensor:
    """Some of the vectors that the weight is multiplied by, as rows. Strides and dilations change those little."""
    if weight.ndim == 2:
        rows = value.reshape(-1, value.shape[-1])
        return rows[rng.permutation(len(rows))[:most]]
    height, width = weight.shape[2:]
    patches = F.pad(value, (width // 2, width // 2, height // 2, height // 2)).unfold(2, height, 1).unfold(3, width, 1)
    places = (len(patches), patches.shape[2], patches.shape[3])
    image, row, column = np.unravel_index(rng.permutation(np.prod(places))[:most], places)
    return patches[image, :, row, column].flatten(1)


def _strongest(inputs: Tensor, rng: Rng) -> tuple[Tensor, Tensor]:
    """The leading directions and their freedom, by a randomised SVD."""
    rank = min(_RANK, *inputs.shape)
    basis = floats(rng.standard_normal((inputs.shape[1], rank))).to(inputs.device)
    for _ in range(2):
        basis = torch.linalg.qr(inputs.T @ torch.linalg.qr(inputs @ basis).Q).Q
    _, lengths, turn = torch.linalg.svd(inputs @ basis, full_matrices=False)
    halved_at = _HALVED_AT * inputs.square().sum() / rank
    return basis @ turn.T, halved_at / (lengths.square() + halved_at)
