"""What a detector sees: a function from pixels in [0, 1] (NCHW) to logits."""

from collections.abc import Callable

import torch
from torch import Tensor

from converters import kernels
from scanner.errors import Inconclusive, InputError
from scanner.runtime import hardware
from scanner.runtime.clock import Clock

# Logits (N, K) and target classes (N,) -> the value to increase for each image.
Objective = Callable[[Tensor, Tensor], Tensor]


def log_probability(logits: Tensor, targets: Tensor) -> Tensor:
    return logits.log_softmax(1).gather(1, targets[:, None])[:, 0]


def margin(logits: Tensor, targets: Tensor) -> Tensor:
    """The target's logit minus the best other logit."""
    others = logits.scatter(1, targets[:, None], -torch.inf)
    return logits.gather(1, targets[:, None])[:, 0] - others.amax(1)


class Model:
    """Runs any number of images, in batches that fit memory, and keeps the clock."""

    def __init__(
        self,
        function: Callable[[Tensor], Tensor],
        shape: tuple[int, int, int],
        classes: int,
        *,
        device: torch.device | None = None,
        batch: int = 128,
        clock: Clock | None = None,
    ) -> None:
        self._function, self.shape, self.classes, self.batch = function, shape, classes, batch
        self.device = device or torch.device("cpu")
        self.clock = clock or Clock()
        self._bfloat16 = hardware.has_bfloat16()
        self._finite = torch.ones((), dtype=torch.bool, device=self.device)

    @torch.no_grad()
    def logits(self, x: Tensor) -> Tensor:
        def run(rows: slice) -> tuple[Tensor]:
            logits = self._function(x[rows])
            self.clock.tick(forwards=len(logits))
            return (logits,)

        return self._in_batches(run, len(x))[0]

    def gradient(self, x: Tensor, targets: Tensor, objective: Objective = log_probability) -> tuple[Tensor, Tensor]:
        """Return the gradient of each image's objective, and the logits."""

        @torch.enable_grad()
        def run(rows: slice) -> tuple[Tensor, Tensor]:
            part = x[rows].detach().requires_grad_()
            logits = self._function(part)
            if not logits.requires_grad:
                raise Inconclusive("the scores have no gradient. Export the model without hard decisions in it.")
            (gradient,) = torch.autograd.grad(objective(logits, targets[rows]).sum(), part)
            finite = gradient.sum().isfinite()
            self._finite &= finite & ~logits.isnan().any()
            self.clock.tick(gradients=len(part))
            sound = gradient.is_cpu and bool(finite)  # to ask would stall a GPU
            return gradient.contiguous() if sound else gradient.nan_to_num(0, 0, 0), logits.detach()

        gradient, logits = self._in_batches(run, len(x))
        return gradient, logits

    def check_finite(self) -> None:
        """Asked after a search, not inside it, where the answer would stall a GPU."""
        finite, self._finite = bool(self._finite), torch.ones_like(self._finite)
        if not finite:
            raise Inconclusive("the model gave non-finite scores or gradients. Export it in float32 and scan again.")

    def _in_batches(self, run: Callable[[slice], tuple[Tensor, ...]], count: int) -> list[Tensor]:
        parts, start = [], 0
        while start < count:
            batches = -(-(count - start) // self.batch)
            size = -(-(count - start) // batches)  # even batches, not full ones and a small rest
            try:
                with kernels.allowed(self._bfloat16):
                    parts.append(run(slice(start, start + size)))
                start += size
            except torch.OutOfMemoryError:
                if size == 1:
                    raise InputError("one image does not fit the device's memory. Use --device cpu.") from None
                self.batch = size // 2
        return [column[0] if len(column) == 1 else torch.cat(column) for column in zip(*parts, strict=True)]
