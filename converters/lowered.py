"""A program as a torch module that takes a batch of any size."""

import copy
from collections.abc import Iterable
from dataclasses import replace
from typing import cast

import torch
from torch import Tensor, nn

from converters import kernels
from converters.batching import widen
from converters.bounds import open_at_input
from converters.passes import optimise
from converters.program import Program
from converters.quantisation import unquantise


class Lowered(nn.Module):
    """A program whose constants, and any modules from onnx2torch, follow `.to(device)`.

    It returns the results of the file's own batches one after another, the last of them filled up with copies.
    """

    def __init__(self, program: Program) -> None:
        super().__init__()
        # `.to()` moves a module in place, and the program that we were given stays on the CPU.
        steps = [
            replace(step, function=copy.deepcopy(step.function)) if isinstance(step.function, nn.Module) else step
            for step in program.steps
        ]
        program = unquantise(open_at_input(replace(program, steps=tuple(steps))))
        self.program = optimise(widen(program))
        for index, value in enumerate(self.program.constants.values()):
            self.register_buffer(f"constant{index}", value, persistent=False)
        self.borrowed = nn.ModuleList(s.function for s in self.program.steps if isinstance(s.function, nn.Module))
        self.accelerator = kernels.Accelerator(self.program)

    def forward(self, x: Tensor) -> Tensor:
        count, group = len(x), self.program.shapes[self.program.input][0]
        if count % group:
            x = torch.cat([x, x[:1].detach().expand(-count % group, *x.shape[1:])])
        if self.accelerator.takes(x):
            return self.accelerator.run(x)
        constants = dict(zip(self.program.constants, cast(Iterable[Tensor], self._buffers.values()), strict=True))
        return self.program.run(x, constants)[0]
