"""ONNX tensors as torch tensors. Every float type becomes float32."""

import math
from pathlib import Path

import numpy as np
import onnx
import torch
from onnx import TensorProto
from torch import Tensor

from converters import external, limits
from converters.errors import ModelError

_FLOATS = (TensorProto.FLOAT, TensorProto.FLOAT16, TensorProto.DOUBLE, TensorProto.BFLOAT16)
DTYPES: dict[int, torch.dtype] = {
    **dict.fromkeys(_FLOATS, torch.float32),
    TensorProto.BOOL: torch.bool,
    TensorProto.UINT8: torch.uint8,
    TensorProto.INT8: torch.int8,
    TensorProto.UINT16: torch.uint16,
    TensorProto.INT16: torch.int16,
    TensorProto.INT32: torch.int32,
    TensorProto.INT64: torch.int64,
}


def dtype(code: int) -> torch.dtype:
    if code not in DTYPES:
        known = code in TensorProto.DataType.values()
        raise ModelError(f"type {TensorProto.DataType.Name(code) if known else code} is not supported")
    return DTYPES[code]


def elements(tensor: TensorProto) -> int:
    limits.check(f"the rank of tensor {tensor.name!r}", len(tensor.dims), limits.RANK)
    if min(tensor.dims, default=0) < 0:
        raise ModelError(f"tensor {tensor.name!r} has a negative size. Export the model again.")
    return math.prod(tensor.dims)


def read(tensor: TensorProto, path: Path) -> Tensor:
    wanted = dtype(tensor.data_type)
    try:
        if tensor.data_location == TensorProto.EXTERNAL:
            stored = onnx.helper.tensor_dtype_to_np_dtype(tensor.data_type)
            array = external.read(tensor, path, elements(tensor) * stored.itemsize).view(stored).reshape(tensor.dims)
        else:
            array = onnx.numpy_helper.to_array(tensor)
    except ValueError as error:
        raise ModelError(f"the data of tensor {tensor.name!r} does not fit its shape. Export it again.") from error
    with np.errstate(all="ignore"):
        return torch.from_numpy(np.require(array, np.float32 if wanted.is_floating_point else array.dtype, ["A", "W"]))
