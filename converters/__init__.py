"""ONNX file -> checked graph -> differentiable torch module. Knows nothing of backdoors."""

from typing import TYPE_CHECKING, Any

from converters.errors import ModelError

if TYPE_CHECKING:
    from converters.classifier import load_classifier

__all__ = ["ModelError", "load_classifier"]


def __getattr__(name: str) -> Any:
    """Import torch only when a model is loaded: hashing a file for the cache does not need it."""
    if name == "load_classifier":
        from converters.classifier import load_classifier

        return load_classifier
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
