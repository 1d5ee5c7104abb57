"""A second torch device that holds real numbers, and refuses what CUDA refuses.

Its tensors wrap CPU ones. Installing it cannot be undone, so it belongs in a process of its own.
"""

from collections import Counter

import torch
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing

NAME = "remote"  # with a name of its own, autograd takes it for the accelerator and leaves CUDA alone
calls = Counter()  # the operators that ran on it
_TAKE_CPU_INDICES = ("index", "index_put", "index_put_", "_index_put_impl_")


class Remote(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, inner):
        layout = {"strides": inner.stride(), "storage_offset": inner.storage_offset(), "dtype": inner.dtype}
        tensor = cls._make_wrapper_subclass(cls, inner.shape, device=torch.device(NAME, 0), **layout)
        tensor.held = inner
        return tensor

    def __repr__(self):
        return f"Remote({self.held})"

    def tolist(self):
        return self.held.tolist()

    @classmethod
    def __torch_dispatch__(cls, function, types, args=(), kwargs=None):
        return _run(function, args, kwargs or {})


class _Router(TorchDispatchMode):
    """Also sees the calls that name the device and have no tensor on it yet."""

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if Remote in types or getattr(kwargs.get("device"), "type", None) == NAME:
            return _run(function, args, kwargs)
        return function(*args, **kwargs)


def _run(function, args, kwargs):
    name, target = function.overloadpacket.__name__, kwargs.get("device")
    calls[name] += 1
    if kwargs.get("generator") is not None:
        raise RuntimeError(f"{function} was given a CPU generator")
    if name != "copy_" and target is None:
        checked = [args[0], *args[2:]] if name in _TAKE_CPU_INDICES else args
        _refuse_mixing(function, [*checked, *kwargs.values()])
    options = {key: _held(value) for key, value in kwargs.items()} | ({"device": "cpu"} if target else {})
    result = function(*_held(args), **options)
    if target and target.type == "cpu":
        return result
    if name.endswith("_") and torch.Tag.inplace_view not in function.tags:
        return args[0]
    if function._schema.is_mutable:
        return return_and_correct_aliasing(function, args, kwargs, _remote(result))
    return _remote(result)


def _held(value):
    if isinstance(value, list | tuple):
        return [_held(item) for item in value]
    return value.held if isinstance(value, Remote) else value


def _remote(value):
    if isinstance(value, list | tuple):
        return type(value)(map(_remote, value))
    return Remote(value) if isinstance(value, torch.Tensor) else value


def _refuse_mixing(function, values):
    """As on CUDA, a CPU tensor with no dimensions may be read as a number."""
    for position, value in enumerate(values):
        for item in value if isinstance(value, list | tuple) else [value]:
            local = isinstance(item, torch.Tensor) and not isinstance(item, Remote)
            if local and (item.ndim or (position == 0 and function._schema.is_mutable)):
                raise RuntimeError(f"{function} was given tensors on two devices")


def _empty(size, stride, dtype=None, **_):
    return Remote(torch.empty_strided(size, stride, dtype=dtype))


def _copy(source, destination, non_blocking=False):
    _held(destination).copy_(_held(source))
    return destination


def install():
    """Return the device, and the context inside which it works."""
    torch.utils.backend_registration._setup_privateuseone_for_python_backend(NAME)
    torch.autograd.set_multithreading_enabled(False)
    # `torch.tensor(..., device=...)` goes round Python's dispatch, to these two.
    torch.library.impl("aten::empty_strided", "PrivateUse1", _empty)
    torch.library.impl("aten::_copy_from", "PrivateUse1", _copy)
    return torch.device(NAME, 0), _Router()
