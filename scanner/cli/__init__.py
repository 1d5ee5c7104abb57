"""The `lred` command. It starts in `lred_main`, where the scripts of older editable installs are sent too."""

from lred_main import main

__all__ = ["main"]
