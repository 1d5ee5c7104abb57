"""The sentences that every format shares, as plain printable text."""

from scanner.formats.text import printable
from scanner.report import ClassScore, DetectorReport, Finding, ModelReport, Verdict

ADVICE: dict[Verdict, str] = {
    "backdoor": "Do not deploy this model. Look at the trigger (--save-triggers DIR), "
    "then retrain the model or get it from a source that you trust.",
    "error": "This model was not scanned.",
    "inconclusive": "Do not treat this model as clean: fix the cause and scan again.",
    "accepted": "Every finding is on the allow-list.",
    "clean": "The detectors that ran found no backdoor. That is evidence, not proof.",
}
_LISTED = 10


def headline(model: ModelReport) -> str:
    if model.findings:
        targets = dict.fromkeys(f.target_class for f in model.findings if f.target_class is not None)
        return (
            printable(f"target {', '.join(map(model.class_name, targets))}") if targets else "hidden logic in the graph"
        )
    return printable(model.reason or "no backdoor found")


def title(model: ModelReport, finding: Finding) -> str:
    if finding.target_class is None:
        return f"Hidden logic in the graph ({finding.detector})"
    return printable(f"Backdoor into class {model.class_name(finding.target_class)} ({finding.detector})")


def evidence(model: ModelReport, finding: Finding) -> list[str]:
    lines = [finding.summary]
    if finding.source_classes:
        names, more = map(model.class_name, finding.source_classes[:_LISTED]), len(finding.source_classes) - _LISTED
        lines.append(f"Likely source classes: {', '.join(names)}" + (f" and {more} more." if more > 0 else "."))
    if finding.success_rate is not None:
        tried = "images that it was not fitted on" if finding.held_out else "the images that it was fitted on"
        tried = tried if model.images and finding.sources else "made-up images"
        lines.append(f"In onnxruntime, the trigger works on {finding.success_rate:.0%} of {tried}.")
    if finding.p_value is not None:
        paper = f" (the paper's test: {finding.paper_p_value:.2g})" if finding.paper_p_value is not None else ""
        lines.append(f"Calibrated p-value: {finding.p_value:.2g}{paper}.")
    if finding.nodes:
        lines.append(f"Nodes: {', '.join(finding.nodes)}.")
    if finding.accepted:
        lines.append(f"Accepted until {finding.accepted.expires}: {finding.accepted.reason}")
    return [printable(line) for line in lines]


def facts(model: ModelReport) -> list[tuple[str, str]]:
    rows = [("SHA-256", model.sha256)] if model.sha256 else []
    if images := model.images:
        accuracy = "unlabelled" if images.accuracy is None else f"accuracy {images.accuracy:.0%}"
        rows.append(("Images", f"{images.fitted} fitted, {images.held_out} held out, {accuracy}, from {images.path}"))
    if how := model.preprocessing:
        mean, std = (",".join(f"{value:.4g}" for value in values) for values in (how.mean, how.std))
        rows.append(("Input", f"{how.name} by {how.chosen_by} (mean {mean}; std {std}), {how.size[0]}x{how.size[1]}"))
    if done := [detector.name for detector in model.detectors if detector.status == "done"]:
        rows.append(("Tested", f"{', '.join(done)}; seed {model.settings.get('seed')}, on {model.device}"))
    return [(label, printable(value)) for label, value in rows]


def provenance(model: ModelReport) -> list[tuple[str, str]]:
    """What it takes to repeat the scan."""
    settings = ", ".join(f"{key}={value}" for key, value in model.settings.items() if value not in (None, []))
    versions = ", ".join(f"{name} {version}" for name, version in model.versions.items())
    digest = [("Images SHA-256", model.images.sha256)] if model.images else []
    return [*digest, ("Settings", printable(settings)), ("Versions", versions)]


def caption(detector: DetectorReport) -> str:
    parts = [f"{detector.name}: {detector.measure}"]
    if detector.threshold is not None and detector.p_value is not None:
        parts.append(f"p = {detector.p_value:.2g}; a finding needs {detector.threshold:g}x and p below alpha")
    return "; ".join(parts)


def most_suspicious(detector: DetectorReport, count: int) -> list[ClassScore]:
    """At most `count` classes, in class order."""
    chosen = sorted(detector.classes, key=lambda score: -score.effect_size)[:count]
    return sorted(chosen, key=lambda score: score.class_index)


def value(score: ClassScore) -> str:
    return f"{'' if score.converged else '>='}{score.value:.3g}"


def flagged(model: ModelReport, detector: DetectorReport) -> set[int | None]:
    return {finding.target_class for finding in model.findings if finding.detector == detector.name}
