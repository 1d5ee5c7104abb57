"""Try a recovered trigger on the original file, and make pictures of it."""

import io

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from scanner.report import Exhibit, Finding, SourceEvidence
from scanner.search.lred import Estimate
from scanner.search.tasks import Images
from scanner.subject.subject import Subject

_SOURCE_SHARE = 0.6  # a likely source falls for the trigger at least this often, next to the worst-hit class


def eight_bit(x: Tensor) -> Tensor:
    return (x * 255).round() / 255


def finding(subject: Subject, fit: Images, detector: str, estimate: Estimate, summary: str) -> Finding:
    """A finding with its source classes, success rates and pictures; the caller adds the statistics."""
    target = estimate.task.target

    def fooled(images: Images) -> dict[int, np.ndarray]:
        rows = {label: rows for label, rows in images.by_class().items() if label != target}
        stamped = ((label, eight_bit(estimate.trigger.stamp(images.pixels(at)[None])[0])) for label, at in rows.items())
        return {label: subject.confirm(x).numpy() == target for label, x in stamped}

    seen, unseen = fooled(fit), fooled(subject.held_out) if subject.held_out else {}
    overall = {label: float(np.mean([*hits, *unseen.get(label, [])])) for label, hits in seen.items()}
    ranked = sorted(overall, key=lambda label: -overall[label])
    sources = [label for label in ranked if overall[label] >= _SOURCE_SHARE * overall[ranked[0]]]
    held_out = any(label in unseen for label in sources)
    tried = unseen if held_out else seen
    weights = dict(zip(estimate.task.sources, estimate.weights, strict=True))
    x = fit.pixels(fit.by_class()[ranked[0]][[seen[ranked[0]].argmax()]])
    arrays = {name: value[0] for name, value in estimate.trigger.arrays().items()}
    return Finding(
        detector,
        target,
        tuple(sorted(sources)),
        p_value=None,
        summary=summary,
        success_rate=float(np.concatenate([tried[label] for label in sources if label in tried]).mean()),
        held_out=held_out,
        sources=tuple(
            SourceEvidence(s, weights.get(s), len(tried.get(s, ())), float(tried[s].mean()) if s in tried else None)
            for s in sorted(seen)
        ),
        exhibit=exhibit(subject, x[0], eight_bit(estimate.trigger.stamp(x[None]))[0, 0], arrays),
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
