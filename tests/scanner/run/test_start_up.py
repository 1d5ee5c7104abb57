import re

import pytest


@pytest.mark.parametrize("arguments", [["m.onnx", "--format", "sarf"], ["."]])
def test_a_usage_error_imports_no_heavy_library(lred, arguments):
    done = lred("scan", *arguments, LRED_DEBUG="1", PYTHONPROFILEIMPORTTIME="1")
    imported = set(re.findall(r"(?m)\| +(\w+)$", done.stderr))
    assert done.returncode == 2 and "typer" in imported
    assert not imported & {"torch", "onnx", "onnxruntime", "scipy", "distributed", "huggingface_hub"}
