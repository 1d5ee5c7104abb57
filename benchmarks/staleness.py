"""Notice when the stored evidence no longer comes from the code that measures it.

`python -m benchmarks.staleness` records the present code as its source, and compacts the evidence.
"""

import ast
import hashlib
from pathlib import Path

from benchmarks import store

STAMP = store.FOLDER / "measured-by.txt"
_SCANNER = Path(__file__).parents[1] / "scanner"
_MEASURING = (
    *("subject/last_layer.py", "subject/stand_ins.py", "subject/scenes.py", "triggers/*.py", "search/*.py"),
    *("detectors/*.py", "detectors/all_to_all/*.py", "trials/unseen.py", "trials/traits.py", "trials/baselines.py"),
    "subject/update.py",
)
_ONLY_SAVING = ("exhibits.py", "trigger_file.py")


def fingerprint() -> str:
    """Of the searches and detectors."""
    return of_code([path for pattern in _MEASURING for path in _SCANNER.glob(pattern) if path.name not in _ONLY_SAVING])


def of_code(paths: list[Path]) -> str:
    """Without comments, docstrings and layout."""
    digest = hashlib.sha256()
    for path in sorted(paths, key=Path.as_posix):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Constant) and not isinstance(node.value, str):
                digest.update(repr(node.value).encode())
            elif isinstance(node, ast.Name | ast.Attribute):
                digest.update((node.id if isinstance(node, ast.Name) else node.attr).encode())
            elif isinstance(node, ast.operator | ast.cmpop | ast.unaryop | ast.boolop):
                digest.update(type(node).__name__.encode())
    return digest.hexdigest()


if __name__ == "__main__":
    store.compact(store.load())
    STAMP.write_text(fingerprint() + "\n")
