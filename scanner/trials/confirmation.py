"""Try recovered triggers on the original file."""

from dataclasses import replace

import numpy as np
import torch

from scanner.evidence import ClassTrial, Evidence, Reading, Recovered, Target, Trial
from scanner.subject.subject import Subject
from scanner.triggers import describe, stamp
from scanner.triggers.exhibits import eight_bit, exhibit

_MOST_CLASSES = 100  # that a trigger is tried on


class Trials:
    """The images that triggers are tried on: each class's held-out ones, or its fitted ones if it has none."""

    def __init__(self, subject: Subject) -> None:
        self._subject = subject
        fit, unseen = subject.fit, subject.held_out
        self._images = {label: fit[rows] for label, rows in fit.by_class().items()}
        self._unseen = {label: unseen[rows] for label, rows in unseen.by_class().items()}
        self._untouched: dict[int, np.ndarray] = {}

    def add_to(self, evidence: Evidence, reading: Reading, followers: tuple[int, ...] = ()) -> Evidence:
        """The evidence, with a trial of this reading's trigger."""
        assert reading.trigger
        tried = replace(reading, trial=self.run(reading.trigger, reading.target, followers))
        return evidence.with_each(lambda each: tried if each is reading else each)

    def run(self, trigger: Recovered, target: Target, followers: tuple[int, ...] = ()) -> Trial:
        wanted = dict(trigger.pairs) if target is None else dict.fromkeys(self._sources(trigger, target), target)
        counts, examples, on_baselines = [], {}, np.zeros(len(self._subject.baselines), int)
        for source in sorted(wanted):
            x = self._unseen.get(source, self._images[source]).pixels()
            if source not in self._untouched:
                self._untouched[source] = self._subject.confirm(x).numpy()
            stamped = eight_bit(stamp(trigger, x))
            moved = self._subject.confirm(stamped).numpy() == wanted[source]
            for index, baseline in enumerate(self._subject.baselines):
                on_baselines[index] += int((baseline.model.logits(stamped).argmax(1) == wanted[source]).sum())
            anyway = self._untouched[source] == wanted[source]
            counts.append(ClassTrial(source, len(x), int(moved.sum()), int(anyway.sum()), trigger.weights.get(source)))
            examples[source] = x[[int(moved.argmax())]]
        shown = [count for count in counts if count.with_trigger and count.source not in followers] or counts
        x = examples[max(shown, key=lambda count: count.with_trigger / count.images).source]
        arrays = {name: torch.from_numpy(value).to(x.device) for name, value in trigger.arrays.items()}
        pictures = exhibit(self._subject, x[0], eight_bit(stamp(trigger, x))[0], arrays)
        on_baseline = int(on_baselines.max()) if len(on_baselines) else None
        description = describe(trigger)
        return Trial(tuple(counts), wanted.keys() <= self._unseen.keys(), on_baseline, description, pictures, followers)

    def _sources(self, trigger: Recovered, target: int) -> list[int]:
        """Those with held-out images, if any has; and of very many, those that the search gave most weight."""
        others = [label for label in self._unseen if label != target]
        others = others or [label for label in self._images if label != target]
        return sorted(others, key=lambda label: -trigger.weights.get(label, 0))[:_MOST_CLASSES]
