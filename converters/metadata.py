"""What a file says about itself. All of it is untrusted text."""

import json

import onnx

_MAX_CHARACTERS = 2 << 20


def read(model: onnx.ModelProto, classes: int) -> dict[str, str]:
    """Its metadata entries. Class labels that are kept in the graph come as a JSON list under `classlabels`."""
    entries = {str(entry.key): str(entry.value) for entry in model.metadata_props if len(entry.value) < _MAX_CHARACTERS}
    labels = _class_labels(model.graph, classes)
    if labels and labels != [str(index) for index in range(classes)]:
        entries["classlabels"] = json.dumps(labels)
    return entries


def _class_labels(graph: onnx.GraphProto, classes: int) -> list[str]:
    """From a ZipMap, or from a tensor of strings that a label output is picked from."""
    attributes = [attribute for node in graph.node for attribute in node.attribute]
    stated = [attribute for attribute in attributes if str(attribute.name).startswith("classlabels_")]
    tensors = [*graph.initializer, *(attribute.t for attribute in attributes)]
    for values in (*(entry.strings or entry.ints for entry in stated), *(tensor.string_data for tensor in tensors)):
        if len(values) == classes:
            return [value.decode(errors="replace") if isinstance(value, bytes) else str(value) for value in values]
    return []
