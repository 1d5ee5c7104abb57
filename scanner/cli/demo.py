"""`lred demo`: a real scan of two bundled Fashion-MNIST models."""

import json
from dataclasses import replace
from pathlib import Path

from scanner.cli import scanning, terminal
from scanner.report import Report
from scanner.run.config import Config


def folder() -> Path:
    package = Path(__file__).parents[1]
    return package / "demo_files" if (package / "demo_files").is_dir() else package.parent / "fixtures" / "demo"


def show() -> int:
    files = folder()
    flags = {"images": str(files / "images.npz"), "labels": str(files / "labels.txt")}
    plan = scanning.plan([str(files / "clean.onnx"), str(files / "backdoored.onnx")], flags, Config(), cache=None)
    clean, backdoored = scanning.execute(plan).models
    for model in (clean, backdoored):
        terminal.show(Report((replace(model, path=Path(model.path).name),)))
        terminal.emit("\n")
    (attack,) = json.loads((files / "backdoored.json").read_text())["attacks"]
    right = clean.verdict == "clean" and {finding.target_class for finding in backdoored.findings} == {attack["target"]}
    truth = f"backdoored.onnx was trained with a trigger for class {backdoored.class_name(attack['target'])}"
    terminal.emit(f"{'Both verdicts are right' if right else 'A verdict is WRONG'}: {truth}.\n")
    return 0 if right else 2
