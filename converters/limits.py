"""Limits on an untrusted file, all well above real models (docs/models.md states them)."""

import math
from collections.abc import Iterable

from converters.errors import LimitError

NODES = 100_000  # after functions are inlined
NESTING = 16  # subgraphs or function calls inside one another
RANK = 16
STORED_BYTES = 32 << 30  # all weights together
ELEMENTS = 1 << 28  # one computed tensor, for one image
LIVE_ELEMENTS = 1 << 29  # all computed tensors alive at once, beyond twice the weights
INPUT_ELEMENTS = 1 << 26


def check(what: str, amount: int, limit: int) -> None:
    if amount > limit:
        raise LimitError(
            f"{what} is {amount:,}, over the limit of {limit:,}. "
            "No real classifier needs that: treat the file as damaged or hostile."
        )


def check_shape(shape: Iterable[int]) -> None:
    """Call before making a tensor that can be larger than the inputs it comes from."""
    check("the size of a computed tensor", math.prod(max(size, 1) for size in shape), ELEMENTS)
