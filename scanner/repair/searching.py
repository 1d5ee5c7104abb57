"""Find triggers to unlearn.

Every search climbs the model as it came. On the half-repaired one alone, it drifts to weaknesses that every
network has, and leaves the backdoor behind.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from scanner.evidence import Recovered
from scanner.repair.blend import Blend
from scanner.repair.variations import varied
from scanner.runtime.model import Model, margin
from scanner.search.sweep import even_out
from scanner.search.tasks import in_turn
from scanner.subject.images import Images
from scanner.triggers import FAMILIES, stamp
from scanner.triggers.additive import Additive
from scanner.triggers.base import Family, ReadyMade, Rng, Trigger
from scanner.triggers.colour import Colour
from scanner.triggers.patch import Patch
from scanner.triggers.warp import Warp
from scanner.triggers.wave import Wave

Kind = tuple[type[Trigger], float, float]  # a family, with its first and last size in its own unit
_KINDS: tuple[Kind, ...] = (
    (Patch, 0.15, 0.03),
    (Blend, 0.28, 0.28),
    (Additive, 0.06, 0.03),
    (Wave, 0.07, 0.05),
    (Colour, 0.07, 0.05),
    (Warp, 0.8, 0.8),
)
_SCREENING, _FIRST, _AGAIN = (7, 2), (21, 4), (14, 3)  # steps, and images a step
_TARGETS, _REPEATED = 3, 4  # of each kind in the first search; and the searches that later rounds repeat
_TOGETHER = 16  # climbs
_FOCUS = 1.5  # how strongly a climb turns to the classes that it moves most, as a backdoor may have one source
_RENEWED = 0.7  # the odds of a later round's lessons, as a share of all before them
_TRIED_ON, _DRAWS, _BEST = 10, {"sticker": 5, "blend": 4}, 1 / 6  # ready-made triggers: images, sets, share kept


@dataclass
class Lesson:
    """Variants of a trigger. A network that is shown only one learns to know that one."""

    triggers: list[Recovered]
    targets: np.ndarray  # where it sends each class
    odds: float = 1.0  # of being drawn for a step
    fades: bool = True  # if it proves too strong
    opacity: float = 1.0


class Search:
    def __init__(self, model: Model, images: Images, classes: Sequence[int], named: Sequence[int], rng: Rng) -> None:
        """`named` are the classes that the user suspects. Every kind is searched towards them."""
        self._model, self._images, self._rng = model, images, rng
        self._classes, self._named = list(classes), list(dict.fromkeys(named))
        self._rows = images.by_class()
        self._count = min(max(_TARGETS, len(self._named) + 1), len({*classes, *named}))  # targets of each kind
        self.suspicion = np.zeros(model.classes)  # in standard deviations
        self._likeliest: list[tuple[float, Kind, int]] = []  # the odds, kind and target of the first lessons

    def gradients(self, rounds: int) -> int:
        """The images' worth of gradients that this many rounds take."""
        screened = len(self._classes) if len(self._classes) > 2 else 0
        first = len(_KINDS) * (screened * np.prod(_SCREENING) + 2 * self._count * np.prod(_FIRST))
        return int(first + (rounds - 1) * _REPEATED * np.prod(_AGAIN)) if rounds else 0

    def first(self) -> list[Lesson]:
        """Each kind towards its likeliest classes: once from all the others, and once from those that yield."""
        standings = np.stack([self._standings(kind) for kind in _KINDS])
        self.suspicion = standings.mean(0)
        self.suspicion[self._named] = self.suspicion.max() + 1
        lessons = []
        for kind, standing in zip(_KINDS, standings + self.suspicion, strict=True):
            ranked = sorted(self._classes, key=standing.__getitem__, reverse=True)
            for_kind = list(dict.fromkeys([*self._named, *ranked]))[: self._count]
            paths, margins = self._climb(self._model, kind, 2 * for_kind, _FIRST, np.repeat([0, _FOCUS], self._count))
            for row, target in enumerate(for_kind):
                odds = np.exp(self.suspicion[target]) * np.clip(margins[row :: self._count].mean() + 3, 0.5, 8)
                lessons.append(self._lesson(paths[row] + paths[row + self._count], target, odds))
                self._likeliest.append((odds, kind, target))
        self._likeliest = sorted(self._likeliest, key=lambda each: -each[0])[:_REPEATED]
        return lessons

    def again(self, both: Model, odds_so_far: float) -> list[Lesson]:
        """Repeat the likeliest searches on the sum of the original and the repair, to find what the two still share."""
        lessons, share = [], _RENEWED * odds_so_far / sum(odds for odds, _, _ in self._likeliest)
        for odds, kind, target in self._likeliest:
            (path,), _ = self._climb(both, kind, [target], _AGAIN, np.array([_FOCUS]))
            lessons.append(self._lesson(path, target, share * odds))
        return lessons

    def ready_made(self) -> list[Lesson]:
        """Of each kind, those that most lift a wrong class. Unlike a climb, they cannot paint the target."""
        lessons = []
        for family in FAMILIES.values():
            for name, kind in family.ready_made.items():
                tried = [self._try(family, kind) for _ in range(_DRAWS.get(name, 1))]
                triggers, lifts = [one for some, _ in tried for one in some], torch.cat([lift for _, lift in tried])
                best = lifts.topk(max(int(_BEST * len(triggers)), 2), 0)
                for target in sorted(self._classes, key=best.values[0].tolist().__getitem__)[-2:]:
                    lift = float(best.values[:, target].mean().clamp(0.3, 12))
                    kept = [triggers[row] for row in best.indices[:, target].tolist()[::-1]]
                    lessons.append(self._lesson(kept, target, np.exp(self.suspicion[target] / 2) * lift**2))
        return lessons

    def _lesson(self, triggers: list[Recovered], target: int, odds: float) -> Lesson:
        return Lesson(triggers, np.full(self._model.classes, target), float(odds))

    def _try(self, family: Family, kind: ReadyMade) -> tuple[list[Recovered], Tensor]:
        """One set of triggers, and how far each lifts each class on the third of the images where it does most."""
        model = self._model
        x = self._images.pixels(in_turn(self._images, None, _TRIED_ON, self._rng))
        before, triggers = model.logits(x), [family.recovered(arrays) for arrays in kind(model.shape, self._rng)]
        rise = torch.stack([model.logits(stamp(trigger, x)) - before for trigger in triggers])
        rise = rise - rise.take_along_dim(before.argmax(1)[None, :, None], 2)
        return triggers, rise.nan_to_num(0, 0, 0).topk(_TRIED_ON // 3 + 1, 1).values.mean(1).cpu()

    def _standings(self, kind: Kind) -> np.ndarray:
        """How far a short climb takes each class, in standard deviations. Two classes say nothing of each other."""
        standings, classes = np.zeros(self._model.classes), self._classes
        if len(classes) > 2:
            for group in np.array_split(classes, -(-len(classes) // _TOGETHER)):
                standings[group] = self._climb(self._model, kind, group.tolist(), _SCREENING, np.zeros(len(group)))[1]
            standings[classes] = (standings[classes] - standings[classes].mean()) / (standings[classes].std() + 1e-6)
        return standings

    def _climb(
        self, model: Model, kind: Kind, targets: list[int], effort: tuple[int, int], focus: np.ndarray
    ) -> tuple[list[list[Recovered]], np.ndarray]:
        """For each target, some of the triggers on the way up, and its mean margin over the last steps."""
        (family, first, last), (steps, sample), rng = kind, effort, self._rng
        wanted = torch.tensor(targets, device=model.device).repeat_interleave(sample)
        triggers, margins = family.start(len(targets), model.shape, model.device), []
        paths: list[list[Recovered]] = [[] for _ in targets]
        leads = np.zeros((len(targets), model.classes))  # how much better than the others each source has lately done
        for step in range(steps):
            pulls = focus if step >= steps // 5 else 0 * focus
            sources = np.stack([self._sources(*each, sample) for each in zip(targets, leads, pulls, strict=True)])
            rows = np.array([rng.choice(self._rows[source]) for source in sources.flat])
            x = varied(self._images.pixels(rows), rng).unflatten(0, sources.shape)
            gradient, logits = model.gradient(triggers.stamp(x).flatten(0, 1), wanted, margin)
            model.check_finite()
            reached = margin(logits, wanted).view(sources.shape).cpu().numpy()
            margins.append(reached.mean(1))
            known = np.take_along_axis(leads, sources, 1)
            surprise = reached - known - (reached - known).mean(1, keepdims=True)
            np.put_along_axis(leads, sources, known + 0.4 * surprise, 1)
            size = first * (last / first) ** min(step / (0.7 * steps), 1)
            triggers = triggers.toward(x, even_out(gradient).view_as(x), size)
            if step >= 6 and step % 2 == 0:
                for row, path in enumerate(paths):
                    path.append(triggers[row : row + 1].recovered())
        return paths, np.mean(margins[-3:], 0)

    def _sources(self, target: int, leads: np.ndarray, focus: float, count: int) -> np.ndarray:
        """The classes of one step's images."""
        others = np.array([label for label in self._rows if label != target])
        if not focus:
            return np.resize(self._rng.permutation(others), count)
        odds = np.exp(focus * (leads[others] - leads[others].max()) / (leads.std() + 1e-6))
        return self._rng.choice(others, count, p=odds / odds.sum())
