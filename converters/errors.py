"""The one exception type of this package."""


class ModelError(Exception):
    """The file cannot be scanned. The message names the cause and, where there is one, the fix."""


class LimitError(ModelError):
    """The file asks for more than any real classifier needs."""


def first_line(error: BaseException) -> str:
    """A library's message, cut to what fits in one of ours."""
    return (str(error).strip().splitlines() or [type(error).__name__])[0][:300]
