"""Try a recovered trigger on the original file, and make pictures of it."""

import io
from dataclasses import replace

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from scanner.detectors.synthetic import synthesise
from scanner.detectors.traits import stamp
from scanner.evidence import Recovered
from scanner.report import Exhibit, Finding, SourceEvidence
from scanner.subject.images import Images
from scanner.subject.subject import Subject

_SOURCE_SHARE = 0.6  # a likely source falls for the trigger at least this often, next to the worst-hit class
_MOST_CLASSES = 100  # that a trigger is tried on


def eight_bit(x: Tensor) -> Tensor:
    return (x * 255).round() / 255


def confirmed(subject: Subject, finding: Finding, trigger: Recovered) -> Finding:
    """The finding with its source classes, success rates and pictures."""
    fit = subject.fit or synthesise(subject)
    present = [label for label in fit.by_class() if label != finding.target_class]
    present = sorted(present, key=lambda label: -trigger.weights.get(label, 0))[:_MOST_CLASSES]
    wanted = dict(trigger.pairs) or dict.fromkeys(present, finding.target_class)

    def fooled(images: Images) -> dict[int, np.ndarray]:
        rows = {label: rows for label, rows in images.by_class().items() if label in wanted}
        stamped = ((label, eight_bit(stamp(trigger, images.pixels(at)))) for label, at in rows.items())
        return {label: subject.confirm(x).numpy() == wanted[label] for label, x in stamped}

    seen, unseen = fooled(fit), fooled(subject.held_out) if subject.held_out else {}
    overall = {label: float(np.mean([*hits, *unseen.get(label, [])])) for label, hits in seen.items()}
    worst_hit = max(overall, key=lambda label: overall[label])
    sources = sorted(label for label in overall if overall[label] >= _SOURCE_SHARE * overall[worst_hit])
    held_out = any(label in unseen for label in sources)
    tried = unseen if held_out else seen
    rates = {label: float(hits.mean()) for label, hits in tried.items()}
    x = fit.pixels(fit.by_class()[worst_hit][[seen[worst_hit].argmax()]])
    arrays = {name: torch.from_numpy(value).to(x.device) for name, value in trigger.arrays.items()}
    return replace(
        finding,
        source_classes=tuple(sources),
        pairs=tuple(pair for pair in trigger.pairs if pair[0] in sources),
        success_rate=float(np.concatenate([tried[label] for label in sources if label in tried]).mean()),
        held_out=held_out,
        sources=tuple(
            SourceEvidence(s, trigger.weights.get(s), len(tried.get(s, ())), rates.get(s)) for s in sorted(seen)
        ),
        exhibit=exhibit(subject, x[0], eight_bit(stamp(trigger, x))[0], arrays),
    )


def exhibit(subject: Subject, clean: Tensor, triggered: Tensor, arrays: dict[str, Tensor]) -> Exhibit:
    before, after = subject.confirm(torch.stack([clean, triggered])).tolist()
    change = (
        arrays["mask"] * (arrays["pattern"] - 0.5)
        if "mask" in arrays
        else arrays.get("perturbation", triggered - clean)
    )
    amplified = 0.5 + 0.5 * change / change.abs().max().clamp(min=1e-12)
    saved = io.BytesIO()
    content = {**arrays, "clean": clean, "triggered": triggered}
    np.savez_compressed(saved, allow_pickle=False, **{name: x.cpu().numpy() for name, x in content.items()})
    return Exhibit(saved.getvalue(), tuple(map(_png, (clean, amplified, triggered))), before, after)


def _png(x: Tensor) -> bytes:
    pixels = (x * 255).round().byte().expand(3, -1, -1).permute(1, 2, 0).cpu().numpy()
    saved = io.BytesIO()
    Image.fromarray(pixels).save(saved, "PNG")
    return saved.getvalue()
