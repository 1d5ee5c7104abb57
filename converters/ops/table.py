"""The operator table.

An operator is a function of its tensor inputs, with its attributes as keyword-only arguments. An
attribute that the function does not name is therefore refused, never ignored. Two more keywords are
filled in when a function asks for them: `opset`, and `outputs` (how many the node has).
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

from torch import Tensor

from converters.errors import ModelError

Function = TypeVar("Function", bound=Callable[..., Any])


@dataclass(frozen=True)
class Operator:
    function: Callable[..., Any]
    # Names for the inputs after the first, where they must be constant. They arrive as Python values
    # under that keyword, exactly like the attribute that they replaced in a later opset.
    static: tuple[str, ...] = ()


TABLE: dict[str, Operator] = {}


def op(*names: str, static: tuple[str, ...] = ()) -> Callable[[Function], Function]:
    def register(function: Function) -> Function:
        TABLE.update(dict.fromkeys(names, Operator(function, static)))
        return function

    return register


def require(condition: object, what: str) -> None:
    if not condition:
        raise ModelError(f"{what} is not supported")


def straight_through(value: Tensor, x: Tensor) -> Tensor:
    """Exactly `value`, with the gradient of x."""
    return value.detach() + (x - x.detach())
