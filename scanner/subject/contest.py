"""Which of several preprocessing conventions a model was trained with.

Each gets a score, roughly a log-probability: its prior, less what the images say against it. Accuracy alone cannot
decide, since a few images often do a little better under a convention that the model never saw.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from scanner.inputs.conventions import CONVENTIONS, Convention

# The model's logits for these pixels under this convention, on the CPU.
Run = Callable[[Convention, Tensor], Tensor]
# How far the pixels are, under this convention, from what the first layers expect.
Mismatch = Callable[[Convention, Tensor], float | None]
Scores = dict[Convention, float]

_ROUNDS = ((24, 7), (96, 4))  # images, and the most conventions that go on
_HOPELESS = 8.0  # below the best score
_TIE = math.log(20)  # a rival that is wrongly dismissed one time in twenty is worth a warning
_LUCK = 0.02  # the loss by which a wrong convention can beat the true one, however many images there are
_USUAL_LEAD = (0.5, 30.0)  # of a trained model's top logit over its second


@dataclass(frozen=True)
class Result:
    winner: Convention
    rivals: tuple[Convention, ...] = ()  # that fit about as well


def by_labels(priors: Scores, run: Run, mismatch: Mismatch, x: Tensor, y: Tensor) -> Result:
    """A knock-out: all conventions see a few images, and the best few see them all."""
    logits = {convention: torch.empty(0) for convention in priors}
    known, seen = priors, 0
    for count, keep in (*_ROUNDS, (len(x), len(priors))):
        count = min(count, len(x))
        if count > seen:
            logits = {c: torch.cat([so_far, run(c, x[seen:count])]) for c, so_far in logits.items()}
        if seen and known is priors:
            known = _with_statistics({c: priors[c] for c in logits}, mismatch, x)
        seen, errors = count, {c: losses(logits[c], y[:count]) for c in logits}
        best = min(errors.values(), key=lambda loss: float(loss.mean()))
        scores = {c: known[c] - _odd_scale(logits[c]) - excess(errors[c], best) ** 2 / 2 for c in logits}
        ranked = sorted(scores, key=lambda c: -scores[c])
        leaders = [c for c in ranked[:keep] if scores[c] > scores[ranked[0]] - _HOPELESS]
        logits = {c: logits[c] for c in logits if c in leaders or errors[c] is best}
        if len(logits) == 1:
            break
    return _result(scores)


def losses(logits: Tensor, y: Tensor) -> Tensor:
    """Each image's cross-entropy at the best temperature, so that mere confidence earns nothing."""
    if not logits.isfinite().all():
        return torch.full((len(y),), 1e3)
    tempered = [nn.functional.cross_entropy(logits * 2.0 ** (k / 2), y, reduction="none") for k in range(-16, 4)]
    return min(tempered, key=lambda loss: float(loss.mean()))


def excess(loss: Tensor, other: Tensor) -> float:
    """By how many standard errors `loss` is worse than `other`, image for image."""
    difference = loss - other
    return float(difference.mean() / (difference.var(correction=0) / len(difference) + _LUCK**2).sqrt())


def without_labels(priors: Scores, run: Run, mismatch: Mismatch, x: Tensor) -> Result:
    """Under the right convention, predictions are varied, survive a small shift, and have a clear winner."""
    x = x[:128]
    shifted = x.roll((max(x.shape[2] // 24, 1), max(x.shape[3] // 24, 1)), (2, 3))
    scores = {}
    for convention, known in _with_statistics(priors, mismatch, x).items():
        logits, again = run(convention, x).nan_to_num(), run(convention, shifted)
        predicted = logits.argmax(1)
        variety = torch.special.entr(predicted.bincount() / len(x)).sum()
        steadiness = (again.argmax(1) == predicted).float().mean()
        confidence = logits.softmax(1).amax(1).mean().clamp(max=0.8)
        merit = float((variety * steadiness * confidence.sqrt()).nan_to_num())
        scores[convention] = known - _odd_scale(logits) + 15 * math.log(merit + 1e-3)
    return _result(scores)


def without_images(priors: Scores, run: Run, x: Tensor) -> Convention:
    """Assume the first convention, or one that is far likelier. A model that hardly reacts to it wants 0-255."""
    first, likeliest, bytes_ = next(iter(priors)), max(priors, key=priors.__getitem__), CONVENTIONS["0-255"]
    assumed = likeliest if priors[likeliest] > priors[first] + math.log(5) else first
    if max(assumed.std) < 0.01 or bytes_ not in priors:
        return assumed
    logits = run(assumed, x)
    reaction = (logits - logits.mean(1, keepdim=True)).std(0).mean()
    return bytes_ if reaction < 0.1 else assumed


def _with_statistics(priors: Scores, mismatch: Mismatch, x: Tensor) -> Scores:
    x = x[: min(max(2**21 // x[0, 0].numel(), 8), 128)]
    scores = {}
    for convention, prior in priors.items():
        distance = mismatch(convention, x)
        scores[convention] = prior if distance is None else prior - 3 * math.log(distance + 0.01)
    return scores


def _odd_scale(logits: Tensor) -> float:
    """A network of ReLUs is as accurate on inputs 255 times too large, but its logits give that away."""
    top = logits.topk(2).values
    lead = float((top[:, 0] - top[:, 1]).nan_to_num(1e9, 1e9).median().clamp(1e-6, 1e9))
    low, high = _USUAL_LEAD
    return 2 * max(math.log(low / lead), math.log(lead / high), 0) ** 2


def _result(scores: Scores) -> Result:
    winner, *others = sorted(scores, key=lambda convention: -scores[convention])
    return Result(winner, tuple(other for other in others if scores[other] > scores[winner] - _TIE))
