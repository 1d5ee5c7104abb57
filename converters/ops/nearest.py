"""Which samples a nearest-neighbour Resize picks.

A position often falls exactly between two samples, or on one. onnxruntime's choice then hangs on float32
rounding, and differs between its releases. So we ask the installed one, by resizing a tensor of indices.
"""

import math

import numpy as np
import onnxruntime
from onnx import TensorProto, helper, numpy_helper


def picks(
    olds: tuple[int, ...], target: np.ndarray, coordinates: str, rounding: str | None, policy: str
) -> list[np.ndarray]:
    """For each axis, the input index of every output sample.

    `target` holds float32 scales or int64 sizes. `rounding` is None before opset 11, which had no choice.
    """
    if rounding is None:
        opset, node = 10, helper.make_node("Resize", ["x", "target"], ["y"])
    else:
        inputs = ["x", "", "target"] if target.dtype == np.float32 else ["x", "", "", "target"]
        how = {"coordinate_transformation_mode": coordinates, "nearest_mode": rounding}
        opset, node = 19, helper.make_node("Resize", inputs, ["y"], keep_aspect_ratio_policy=policy, **how)
    x, y = (helper.make_tensor_value_info(name, TensorProto.INT32, None) for name in "xy")
    graph = helper.make_graph([node], "resize", [x], [y], [numpy_helper.from_array(target, "target")])
    model = helper.make_model(graph, ir_version=9, opset_imports=[helper.make_opsetid("", opset)])
    options = onnxruntime.SessionOptions()
    options.log_severity_level, options.intra_op_num_threads = 4, 1
    session = onnxruntime.InferenceSession(model.SerializeToString(), options, providers=["CPUExecutionProvider"])
    (picked,) = session.run(None, {"x": np.arange(math.prod(olds), dtype=np.int32).reshape(olds)})
    lines = [np.moveaxis(picked, axis, 0).reshape(picked.shape[axis], -1)[:, 0] for axis in range(len(olds))]
    return [np.unravel_index(line, olds)[axis] for axis, line in enumerate(lines)]
