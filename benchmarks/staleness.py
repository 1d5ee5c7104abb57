"""Notice when the stored evidence no longer comes from the code that measures it.

`python -m benchmarks.staleness` records the present code as its source, and compacts the evidence.
"""

import ast
import hashlib
from pathlib import Path

from benchmarks import store

STAMP = store.FOLDER / "measured-by.txt"
_SCANNER = Path(__file__).parents[1] / "scanner"


def fingerprint() -> str:
    """Of the searches and detectors, without their comments, docstrings and layout."""
    paths = [*_SCANNER.glob("search/**/*.py"), *_SCANNER.glob("detectors/*.py"), _SCANNER / "subject" / "guide.py"]
    paths.append(_SCANNER / "trials" / "baselines.py")
    digest = hashlib.sha256()
    for path in sorted(paths, key=Path.as_posix):
        if path.name == "exhibits.py":  # it only makes pictures
            continue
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
