"""On a GPU, let the search use TF32 if the user's own model gives the same gradients with it."""

import torch
from torch import Tensor

from scanner.runtime import hardware
from scanner.runtime.model import Model, margin

_MIN_COSINE = 0.98  # of each image's gradient with its exact one
_MAX_ERROR = 0.01  # of the logits, as a share of their range


def relax(model: Model, x: Tensor) -> bool:
    """Switch TF32 on, and off again if it changes the results. `hardware.exact_arithmetic` undoes it at its end."""
    runner_up = model.logits(x).topk(2).indices[:, 1]
    exact_gradient, exact_logits = model.gradient(x, runner_up, margin)
    hardware.allow_tf32(True)
    gradient, logits = model.gradient(x, runner_up, margin)
    cosine = torch.cosine_similarity(gradient.flatten(1), exact_gradient.flatten(1), eps=1e-30).median()
    error = (logits - exact_logits).abs().max() / (exact_logits.max() - exact_logits.min())
    faithful = bool(cosine >= _MIN_COSINE and error <= _MAX_ERROR)
    hardware.allow_tf32(faithful)
    return faithful
