"""The one exception type of this package."""


class ModelError(Exception):
    """The file cannot be scanned. The message names the cause and, where there is one, the fix."""


class LimitError(ModelError):
    """The file asks for more than any real classifier needs."""


class ChangedError(ModelError):
    def __init__(self, name: str) -> None:
        super().__init__(f"{name!r} changed during the scan. Scan again when nothing is writing to it.")


def first_line(error: BaseException) -> str:
    """A library's message, cut to what fits in one of ours."""
    return (str(error).strip().splitlines() or [type(error).__name__])[0][:300]
