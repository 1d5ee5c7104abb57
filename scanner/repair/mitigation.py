"""One repair: search, unlearn and search again; check on the images kept out; write."""

import copy
from dataclasses import dataclass
from functools import partial

import numpy as np
from torch import Tensor

from converters.files import ModelFile
from converters.reference import Reference
from converters.trainable import Trainable
from converters.writing import write
from scanner.errors import Inconclusive
from scanner.repair.case import Case, Known, Request, open_case
from scanner.repair.checking import Check, Predict, Tally, check
from scanner.repair.searching import Lesson, Search
from scanner.repair.training import Learner
from scanner.repair.unlearning import BATCH, Unlearning
from scanner.runtime import hardware
from scanner.runtime.clock import Clock
from scanner.runtime.model import Model
from scanner.search.tasks import in_turn

_STEPS = (54, 110)  # in a round: the fewest, at 30 images, and the most
_WARM_UP = 6  # steps
_DECAY = 0.2  # over all rounds. More removes more backdoors, and costs more accuracy
_RECOVERIES, _GENTLE = 4, 0.2  # the most gentler rounds, and the weight of a stamped image in the first


@dataclass(frozen=True)
class Outcome:
    """Of a trigger that the user gave."""

    name: str
    before: Tally
    after: Tally


@dataclass(frozen=True)
class Mitigation:
    """Counts are from onnxruntime, on the images that were kept out."""

    trained_on: int
    kept_out: int
    right_before: int
    right_after: int
    labelled: bool
    found: int  # the triggers of the first search that worked
    found_left: int  # those of them that still do
    given: tuple[Outcome, ...]
    rounds: int
    recoveries: int  # further, gentler rounds that it took to keep within the limit
    preprocessing: str
    warnings: tuple[str, ...]


def repair(file: ModelFile, request: Request, clock: Clock) -> Mitigation:
    """Write `request.output`. Or raise InputError, ModelError or Inconclusive, and write nothing."""
    with hardware.exact_arithmetic():
        return _Repair(open_case(file, request, clock), request, clock).run()


class _Repair:
    def __init__(self, case: Case, request: Request, clock: Clock) -> None:
        self._case, self._request, self._clock = case, request, clock
        loaded, rng = case.loaded, np.random.default_rng(request.settings.seed)
        images = case.train.to(loaded.device)
        x = images.pixels(in_turn(images, None, min(32, loaded.batch), rng))
        original = Learner(Trainable(loaded.classifier), case.adapter, x).requires_grad_(False)
        self._network = network = Learner(case.trainable, case.adapter, x)

        def first(x: Tensor) -> Tensor:  # the classifier has faster gradients than `original`
            return original.scale * loaded.classifier(case.adapter(x))

        classes = loaded.classifier.head.classes
        model = partial(
            Model, shape=loaded.shape, classes=classes, device=loaded.device, batch=loaded.batch, clock=clock
        )
        self._both = model(lambda x: first(x) + network(x))
        named = [*request.targets, *(target for known in case.given if (target := known.only_target) is not None)]
        self._search = Search(model(first), images, case.classes, named, rng)
        self._unlearning = Unlearning(network, original, self._both, images, rng)
        self._unlearning.given += [Lesson([known.trigger], known.targets, fades=False) for known in case.given]
        self._steps = int(np.clip(_STEPS[0] * (len(images.y) / 30) ** 0.25, *_STEPS))
        self._kept_out = case.kept_out.to(loaded.device)
        self._known = list(case.given)  # and then the triggers of the first search

    def run(self) -> Mitigation:
        case, rounds = self._case, self._request.rounds
        self._clock.plan(self._search.gradients(rounds) + rounds * self._steps * BATCH)
        self._train(rounds)
        self._clock.begin("checking")
        before = check(self._in_onnxruntime(case.loaded.reference), case.kept_out, self._known)
        recoveries = self._recover(before)
        after = self._write(before)
        given = len(case.given)
        outcomes = zip(case.given, before.tallies, after.tallies, strict=False)
        worked = [now for then, now in zip(before.tallies[given:], after.tallies[given:], strict=True) if then.works]
        return Mitigation(
            trained_on=len(case.train.y),
            kept_out=before.images,
            right_before=before.right,
            right_after=after.right,
            labelled=case.labelled,
            found=len(worked),
            found_left=sum(tally.works for tally in worked),
            given=tuple(Outcome(known.name, then, now) for known, then, now in outcomes),
            rounds=rounds,
            recoveries=recoveries,
            preprocessing=case.preprocessing,
            warnings=case.warnings,
        )

    def _train(self, rounds: int) -> None:
        """One round removes the triggers that it found, and the real one survives in part. So search again."""
        steps, unlearning = np.arange(rounds * self._steps), self._unlearning
        paces = np.minimum((steps + 1) / _WARM_UP, 1) * np.minimum(2 * (1 - steps / len(steps)), 1)
        for turn, part in enumerate(np.split(paces, rounds)):
            stage = f"round {turn + 1} of {rounds}"
            self._clock.begin(f"{stage}, searching", self._search.gradients(turn + 1) - self._search.gradients(turn))
            if turn == 0:
                unlearning.found, unlearning.ready_made = self._search.first(), self._search.ready_made()
                unlearning.suspicion = float(self._search.suspicion.max())
                lessons = (*unlearning.found, *unlearning.ready_made)
                self._known += [Known("", lesson.triggers[-1], lesson.targets) for lesson in lessons]
            else:
                self._network.requires_grad_(False)
                unlearning.found += self._search.again(self._both, sum(lesson.odds for lesson in unlearning.found))
                self._network.requires_grad_(True)
            self._clock.begin(f"{stage}, unlearning", len(part) * BATCH)
            unlearning.train(part, _DECAY / paces.sum())

    def _recover(self, before: Check) -> int:
        """Short, gentle rounds until accuracy is within the limit. Returns how many it took.

        Going part of the way back to the original weights would be quicker, and brings the backdoor back.
        """
        for turn in range(_RECOVERIES):
            if self._is_accurate(before, check(lambda x: self._network(x).argmax(1), self._kept_out, [])):
                return turn
            self._clock.begin("regaining accuracy")
            self._clock.expect(self._steps // 2 * BATCH)
            self._unlearning.train(np.linspace(0.4, 0.02, self._steps // 2), force=_GENTLE / (turn + 1))
        return _RECOVERIES

    def _write(self, before: Check) -> Check:
        """The file is kept only if it passes in onnxruntime."""
        case, checks = self._case, []

        def review(written: Reference) -> None:
            checks.append(check(self._in_onnxruntime(written), case.kept_out, self._known))
            self._refuse_unless_good(before, checks[0])
            case.sources.model.check_unchanged()

        self._clock.begin("writing")
        self._network.cpu()
        write(case.trainable, self._request.output, case.adapter(case.train.pixels(slice(4))), review)
        return checks[0]

    def _is_accurate(self, before: Check, after: Check) -> bool:
        return after.points_below(before) <= self._request.max_accuracy_drop

    def _refuse_unless_good(self, before: Check, after: Check) -> None:
        if not self._is_accurate(before, after):
            raise Inconclusive(
                f"the repair cost {after.points_below(before):.1f} points of accuracy ({before.right} of the "
                f"{before.images} images kept out were right, and now {after.right}), over the "
                f"{self._request.max_accuracy_drop:g} allowed. Give more images, or raise --max-accuracy-drop."
            )
        for known, tally in zip(self._case.given, after.tallies, strict=False):
            if tally.works:
                raise Inconclusive(
                    f"{known.name} still sends {tally.with_trigger} of {tally.images} images to its target. "
                    "Give more images or --rounds, or raise --max-accuracy-drop."
                )

    def _in_onnxruntime(self, model: Reference) -> Predict:
        to_input = copy.deepcopy(self._case.adapter).cpu()
        return lambda x: model.predict(to_input(x))
