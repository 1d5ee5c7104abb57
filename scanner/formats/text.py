"""Text from models and file names is untrusted. These keep it text."""

import re
import unicodedata


def printable(text: str) -> str:
    """Spell out escape codes, line breaks, direction marks and whatever else is not a visible character."""
    hidden = ("Cc", "Cf", "Cs", "Cn", "Zl", "Zp")
    return "".join(ascii(c)[1:-1] if unicodedata.category(c) in hidden else c for c in text)


def inert(output: str) -> str:
    """CI runners obey `::command::` at the start of a line, and `##[command]` or `##vso[` anywhere in it."""
    return re.sub(r"##(?=(vso)?\[)", "## ", re.sub(r"(?m)^([^\S\n]*)::", r"\1\\::", output))
