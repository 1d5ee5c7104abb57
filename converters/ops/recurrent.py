"""Recurrent layers, which read an image as a sequence of rows or of feature columns."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from converters import limits
from converters.ops.table import op, require

Activation = Callable[[Tensor], Tensor]
State = tuple[Tensor, ...]  # the hidden state, and an LSTM's cell
# (this step's input times W, the state, R, R's bias, the activations, which direction) -> the next state
Cell = Callable[[Tensor, State, Tensor, Tensor, list[Activation], int], State]

_ACTIVATIONS: dict[str, Activation] = {"sigmoid": torch.sigmoid, "tanh": torch.tanh, "relu": torch.relu}
_MAX_STEPS = 16_384


def _unroll(
    cell: Cell,
    usual: tuple[str, ...],
    x: Tensor,
    w: Tensor,
    r: Tensor,
    b: Tensor | None,
    lengths: Tensor | None,
    initial: Sequence[Tensor | None],
    *,
    hidden_size: int | None = None,
    direction: str = "forward",
    layout: int = 0,
    activations: Sequence[bytes] = (),
    activation_alpha: Sequence[float] = (),  # none of the supported activations takes these two
    activation_beta: Sequence[float] = (),
    clip: float | None = None,
) -> tuple[Tensor, ...]:
    x = x.transpose(0, 1) if layout else x
    steps, batch, hidden = len(x), x.shape[1], r.shape[2]
    backwards = {"forward": [False], "reverse": [True], "bidirectional": [False, True]}[direction]
    names = [name.decode().lower() for name in activations] or list(usual) * len(backwards)
    require(set(names) <= _ACTIVATIONS.keys(), "an activation other than Sigmoid, Tanh or Relu")
    require(lengths is None or bool((lengths == steps).all()), "a sequence that ends early")
    require(hidden_size in (None, hidden), "a hidden_size that the weights do not have")
    limits.check("the length of a sequence", steps, _MAX_STEPS)
    limits.check_shape((steps, batch, *w.shape[:2]))
    functions = [partial(_clipped, _ACTIVATIONS[name], clip) for name in names]
    starts = [x.new_zeros(len(w), batch, hidden) if s is None else s.transpose(0, layout) for s in initial]
    biases = w.new_zeros(len(w), 2 * w.shape[1]) if b is None else b
    outputs, finals = [], []
    for side, backward in enumerate(backwards):
        input_bias, state_bias = biases[side].chunk(2)
        projected = (x @ w[side].T + input_bias).unbind()
        own: list[Activation] = [*functions[side * len(usual) : (side + 1) * len(usual)]]
        state, hiddens = tuple(start[side] for start in starts), []
        for row in reversed(projected) if backward else projected:
            state = cell(row, state, r[side], state_bias, own, side)
            hiddens.append(state[0])
        outputs.append(torch.stack(hiddens[::-1] if backward else hiddens))
        finals.append(state)
    y, last = torch.stack(outputs, 1), [torch.stack(parts, layout) for parts in zip(*finals, strict=True)]
    return y.permute(2, 0, 1, 3) if layout else y, *last


def _clipped(function: Activation, clip: float | None, x: Tensor) -> Tensor:
    return function(x if clip is None else x.clamp(-clip, clip))


@op("RNN")
def rnn(
    x: Tensor,
    w: Tensor,
    r: Tensor,
    b: Tensor | None = None,
    lengths: Tensor | None = None,
    h: Tensor | None = None,
    **shared: Any,
) -> tuple[Tensor, ...]:
    def cell(row: Tensor, state: State, r: Tensor, bias: Tensor, f: list[Activation], side: int) -> State:
        return (f[0](row + state[0] @ r.T + bias),)

    return _unroll(cell, ("tanh",), x, w, r, b, lengths, [h], **shared)


@op("GRU")
def gru(
    x: Tensor,
    w: Tensor,
    r: Tensor,
    b: Tensor | None = None,
    lengths: Tensor | None = None,
    h: Tensor | None = None,
    *,
    linear_before_reset: int = 0,
    **shared: Any,
) -> tuple[Tensor, ...]:
    def cell(row: Tensor, state: State, r: Tensor, bias: Tensor, f: list[Activation], side: int) -> State:
        (before,) = state
        x_update, x_reset, x_new = row.chunk(3, 1)
        h_update, h_reset, h_new = (before @ r.T + bias).chunk(3, 1)
        update, reset = f[0](x_update + h_update), f[0](x_reset + h_reset)
        recalled = reset * h_new if linear_before_reset else (reset * before) @ r.chunk(3)[2].T + bias.chunk(3)[2]
        return ((1 - update) * f[1](x_new + recalled) + update * before,)

    return _unroll(cell, ("sigmoid", "tanh"), x, w, r, b, lengths, [h], **shared)


@op("LSTM")
def lstm(
    x: Tensor,
    w: Tensor,
    r: Tensor,
    b: Tensor | None = None,
    lengths: Tensor | None = None,
    h: Tensor | None = None,
    c: Tensor | None = None,
    peepholes: Tensor | None = None,
    *,
    input_forget: int = 0,
    **shared: Any,
) -> tuple[Tensor, ...]:
    require(not input_forget, "coupling the input and forget gates")
    require(shared.get("clip") is None, "clipping in an LSTM")

    def cell(row: Tensor, state: State, r: Tensor, bias: Tensor, f: list[Activation], side: int) -> State:
        before, memory = state
        enter, leave, forget, new = (row + before @ r.T + bias).chunk(4, 1)
        p_enter, p_leave, p_forget = (0, 0, 0) if peepholes is None else peepholes[side].chunk(3)
        memory = f[0](forget + p_forget * memory) * memory + f[0](enter + p_enter * memory) * f[1](new)
        return f[0](leave + p_leave * memory) * f[2](memory), memory

    return _unroll(cell, ("sigmoid", "tanh", "tanh"), x, w, r, b, lengths, [h, c], **shared)
