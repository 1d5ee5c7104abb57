"""The sentences that every format shares, as plain printable text."""

from collections.abc import Sequence

from scanner.formats.accounts import Account, accounts
from scanner.formats.text import printable
from scanner.report import TOO_CLOSE, Finding, ModelReport, Verdict

ADVICE: dict[Verdict, str] = {
    "backdoor": "Do not deploy this model. Look at the trigger (--save-triggers DIR), "
    "then retrain the model or get it from a source that you trust.",
    "error": "This model was not scanned.",
    "inconclusive": "Do not treat this model as clean: fix the cause and scan again.",
    "accepted": "Every finding is on the allow-list.",
    "clean": "The detectors that ran found no backdoor. That is evidence, not proof.",
}
SUSPECT_ADVICE = (
    "Do not treat this model as clean. Look at the trigger (--save-triggers DIR): "
    "if it is a natural weakness that you can live with, put it on the allow-list."
)
_LISTED = 10


def only_suspected(model: ModelReport) -> bool:
    return model.verdict == "inconclusive" and bool(model.suspects) and (model.reason or "").startswith(TOO_CLOSE)


def advice(model: ModelReport) -> str:
    return SUSPECT_ADVICE if only_suspected(model) else ADVICE[model.verdict]


def cause(model: ModelReport) -> str | None:
    if not model.reason:
        return None
    incomplete = model.verdict == "backdoor" and not model.reason.startswith(TOO_CLOSE)
    return printable(f"{'Incomplete' if incomplete else 'Cause'}: {model.reason}")


def headline(model: ModelReport) -> str:
    """The model's row in a summary."""
    parts = []
    for account in accounts(model):
        state = "accepted: " if account.accepted else f"{TOO_CLOSE}: " if account.suspect else ""
        parts.append(state + _about(model, account))
    if model.reason and model.verdict != "backdoor" and not only_suspected(model):
        parts.insert(0, model.reason)
    return printable("; ".join(dict.fromkeys(parts)) or "no backdoor found")


def _about(model: ModelReport, account: Account) -> str:
    if account.target is not None:
        return f"target {model.class_name(account.target)}"
    return "an all-to-all trigger" if account.all_to_all else "hidden logic in the graph"


def title(model: ModelReport, account: Account) -> str:
    if account.suspect:
        what = f"Too close to call: {_about(model, account)}"
    elif account.target is not None:
        what = f"Backdoor into class {model.class_name(account.target)}"
    else:
        what = "All-to-all backdoor" if account.all_to_all else "Hidden logic in the graph"
    return printable(f"{what} ({', '.join(account.detectors)})")


def evidence(model: ModelReport, account: Account) -> list[str]:
    """A line for each detector, then what they say together."""
    lines = []
    for finding in account.findings:
        name = f"{finding.detector}: " if len(account.findings) > 1 else ""
        lines.append(name + " ".join(_seen(model, finding)))
    if pairs := account.strongest.pairs:
        moves = [f"{model.class_name(source)} to {model.class_name(target)}" for source, target in pairs]
        lines.append(f"The trigger sends {_listed(moves)}.")
    elif sources := account.strongest.source_classes:
        lines.append(f"Likely source classes: {_listed([model.class_name(source) for source in sources])}.")
    if test := _test(account):
        lines.append(test)
    if account.accepted:
        lines.append(f"Accepted until {account.accepted.expires}: {account.accepted.reason}")
    return [printable(line) for line in lines]


def _seen(model: ModelReport, finding: Finding) -> list[str]:
    sentences = [finding.summary]
    if finding.success_rate is not None:
        if not model.images or not (finding.sources or finding.pairs):
            tried = "made-up images"
        else:
            tried = "images that it was not fitted on" if finding.held_out else "the images that it was fitted on"
        sentences.append(f"In onnxruntime, the trigger works on {finding.success_rate:.0%} of {tried}.")
    if finding.nodes:
        sentences.append(f"Nodes: {', '.join(finding.nodes)}.")
    return sentences


def _test(account: Account) -> str | None:
    calibrated = [finding.p_value for finding in account.findings if finding.p_value is not None]
    if not calibrated:
        return None
    papers = [
        f"{finding.paper_p_value:.2g}" + (f" for {finding.detector}" if len(account.findings) > 1 else "")
        for finding in account.findings
        if finding.paper_p_value is not None
    ]
    paper = f" (the paper's test: {', '.join(papers)})" if papers else ""
    return f"Calibrated p-value: {min(calibrated):.2g}{paper}."


def _listed(items: Sequence[str]) -> str:
    more = len(items) - _LISTED
    return ", ".join(items[:_LISTED]) + (f" and {more} more" if more > 0 else "")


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
