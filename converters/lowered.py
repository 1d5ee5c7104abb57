"""A program as a torch module that takes a batch of any size."""

import copy
import warnings
from collections.abc import Iterable
from dataclasses import replace
from typing import cast

import torch
from torch import Tensor, nn

from converters.batching import widen
from converters.bounds import open_at_input
from converters.passes import optimise
from converters.program import Program


class Lowered(nn.Module):
    """A program whose constants, and any modules from onnx2torch, follow `.to(device)`."""

    def __init__(self, program: Program) -> None:
        super().__init__()
        # `.to()` moves a module in place, and the program that we were given stays on the CPU.
        steps = [
            replace(step, function=copy.deepcopy(step.function)) if isinstance(step.function, nn.Module) else step
            for step in program.steps
        ]
        program = replace(program, steps=tuple(steps))
        wide = widen(program)
        self.batched = wide is not None
        self.program = optimise(open_at_input(wide or program), in_place=self.batched)
        for index, value in enumerate(self.program.constants.values()):
            self.register_buffer(f"constant{index}", value, persistent=False)
        self.borrowed = nn.ModuleList(s.function for s in self.program.steps if isinstance(s.function, nn.Module))

    def forward(self, x: Tensor) -> Tensor:
        constants = dict(zip(self.program.constants, cast(Iterable[Tensor], self._buffers.values()), strict=True))
        if self.batched:
            return self.program.run(x, constants)[0]
        count, group = len(x), self.program.shapes[self.program.input][0]
        if count % group:
            x = torch.cat([x, x[:1].detach().expand(-count % group, *x.shape[1:])])
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "There is a performance drop")  # vmap loops over a rare operator
            return torch.vmap(lambda part: self.program.run(part, constants)[0])(x.unflatten(0, (-1, group)))
