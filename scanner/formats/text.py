"""Small tools for text. What comes from models and file names is untrusted, and these keep it text."""

import re
import unicodedata
from collections.abc import Iterable, Sequence


def printable(text: str) -> str:
    """Spell out escape codes, line breaks, direction marks and whatever else is not a visible character."""
    hidden = ("Cc", "Cf", "Cs", "Cn", "Zl", "Zp")
    return "".join(ascii(c)[1:-1] if unicodedata.category(c) in hidden else c for c in text)


def inert(output: str) -> str:
    """CI runners obey `::command::` at the start of a line, and `##[command]` or `##vso[` anywhere in it."""
    return re.sub(r"##(?=(vso)?\[)", "## ", re.sub(r"(?m)^([^\S\n]*)::", r"\1\\::", output))


def printable_rows(rows: Iterable[tuple[str, str | None]]) -> list[tuple[str, str]]:
    """The labelled lines that have something to say."""
    return [(label, printable(line)) for label, line in rows if line]


def listed(items: Sequence[str], most: int = 10) -> str:
    more = len(items) - most
    return ", ".join(items[:most]) + (f" and {more} more" if more > 0 else "")


def counted(count: int, noun: str) -> str:
    plural = "es" if noun.endswith("s") else "s"
    return f"{count} {noun}{'' if count == 1 else plural}"
