"""The ways in which a scan can fail to give an answer."""

import os
import traceback

from converters.errors import ModelError, first_line


class InputError(ValueError):
    """A bad flag, setting or image set: the verdict is `error`. The message names the cause and the fix."""


class Inconclusive(Exception):
    """The scan ran but cannot be trusted. The message names the cause and the fix."""


class Unfaithful(Inconclusive):
    """What we run is not shown to be what the file computes, so not even the graph check can pass it."""


class OutOfTime(Inconclusive):
    def __init__(self, seconds: float | None) -> None:
        super().__init__(f"the scan did not finish in {seconds:g} s. Raise --timeout.")


def explain(error: Exception) -> str:
    """One line for any exception."""
    if isinstance(error, InputError | Inconclusive | ModelError):
        return str(error)
    if isinstance(error, MemoryError):
        return "the scan ran out of memory. Use a larger machine, or fewer --jobs."
    if os.environ.get("LRED_DEBUG"):
        traceback.print_exception(error)
    if isinstance(error, ImportError):
        return f"an import failed ({first_line(error)}). Check PYTHONPATH, or install lred-scanner again."
    if isinstance(error, OSError) and error.strerror:
        return f"the system refused a step ({first_line(error)}). Put that right, and run again."
    return f"internal fault ({type(error).__name__}: {first_line(error)}). Run with LRED_DEBUG=1 and report it."
