"""Run ONNX's own node test cases for every operator in our table, and count how they end."""

import warnings
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import onnx
import torch
from onnx.backend.test.case import node as node_cases

from converters import ModelError, graph, tensors
from converters.lowering import lower
from converters.ops import TABLE


def cases() -> Iterator[Any]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        collected = node_cases.collect_testcases()
    for case in collected:
        if case.model and len(case.model.graph.node) == 1 and case.model.graph.node[0].op_type in TABLE:
            yield case


def outcome(case: Any) -> tuple[str, str]:
    """("passed" | "refused" | "wrong", detail). The first input is the variable; the others are constants."""
    inputs, expected = case.data_sets[0]
    node = case.model.graph.node[0]
    try:
        checked = graph.from_proto(case.model, Path())
        given = {spec.name: _tensor(value) for spec, value in zip(case.model.graph.input, inputs, strict=True)}
        variable = next(iter(given), None) if node.op_type not in ("Range", "ConstantOfShape") else None
        example = given.pop(variable) if variable else torch.zeros(1)
        program, failures = lower(
            replace(checked, constants={**given}, inputs=checked.inputs[: bool(variable)]), example
        )
        for failure in failures.values():
            raise failure
        wanted = [(onnx.numpy_helper.to_array(y) if isinstance(y, onnx.TensorProto) else y).dtype for y in expected]
        pairs = list(zip(program.run(example), map(_tensor, expected), wanted, strict=True))
    except ModelError as error:
        return "refused", str(error)
    for ours, theirs, dtype in pairs:
        tolerance = 2e-2 if dtype.itemsize == 2 and theirs.is_floating_point() else 1e-3  # we compute in float32
        same = ours.shape == theirs.shape and np.allclose(
            ours.double(), theirs.double(), tolerance, tolerance / 10, True
        )
        if not same:
            return "wrong", f"{ours} != {theirs}"
    return "passed", ""


def _tensor(value: Any) -> torch.Tensor:
    if value is None or isinstance(value, list):
        raise ModelError("sequences and optionals are not supported")
    return tensors.read(
        value if isinstance(value, onnx.TensorProto) else onnx.numpy_helper.from_array(np.asarray(value)), Path()
    )


def main() -> None:
    ends = {case.name: outcome(case) for case in cases()}
    for name, (end, detail) in ends.items():
        if end != "passed":
            print(end, name, detail[:150].replace("\n", " "))
    print(
        f"onnx {onnx.__version__}, {len(TABLE)} operators in the table:", dict(Counter(end for end, _ in ends.values()))
    )


if __name__ == "__main__":
    main()
