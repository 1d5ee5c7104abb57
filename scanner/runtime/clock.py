"""Work done so far, the estimate of what is left, and the deadline."""

import time
from collections.abc import Callable

from scanner.errors import OutOfTime

# Called with the stage's name, the share of the scan that is done, and the seconds left if known.
Progress = Callable[[str, float, float | None], None]


class Clock:
    """Work is counted in image-gradients; a forward pass is a third of one."""

    def __init__(self, timeout: float | None = None, progress: Progress | None = None) -> None:
        self._timeout, self._progress = timeout, progress
        self._start = time.monotonic()
        self._first: tuple[float, float] | None = None  # time and work at the stage's first batch, after its set-up
        self._stage, self._work, self._expected, self._before, self._total = "loading", 0.0, 0.0, 0.0, 0.0
        self.gradients, self.forwards = 0, 0

    def plan(self, total: float) -> None:
        self._total = total

    def begin(self, stage: str, expected: float = 0) -> None:
        self._before += self._expected
        self._stage, self._expected, self._work, self._first = stage, expected, 0, None
        self.tick()

    def tick(self, gradients: int = 0, forwards: int = 0) -> None:
        """Record work, and raise OutOfTime once the deadline has passed."""
        now = time.monotonic()
        self.gradients += gradients
        self.forwards += forwards
        self._work += gradients + forwards / 3
        if self._timeout is not None and now - self._start > self._timeout:
            raise OutOfTime(self._timeout)
        if self._progress:
            done = self._before + min(self._work, 0.98 * self._expected)
            self._first = self._first or ((now, self._work) if self._work else None)
            since, base = self._first or (now, 0)
            # The checks also read images, so their pace is a rougher guide: use it only if they drag on.
            known = self._total and self._work > base and now - since > (1 if self._expected else 15)
            left = (self._total - done) * (now - since) / (self._work - base) if known else None
            self._progress(self._stage, done / (self._total or 1), left)
