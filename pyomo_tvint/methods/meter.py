"""The one account of work.

Work is counted, never timed, so that a run repeats. Its unit is about a nanosecond of one core.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from ..runtime.clock import Clock


class _OutOfWork(Exception):
    """Leaves the innermost block of `Meter.limited`."""


class Meter:
    """Adds up what the methods charge and the work done `elsewhere`, as by the model's own LPs.

    `stall_limit` is how much work may pass without a notable gain.
    """

    def __init__(self, clock: Clock, elsewhere: Callable[[], float] = float) -> None:
        self._clock, self._elsewhere = clock, elsewhere
        self._charged = self._gained_at = 0.0
        self._deadline = self.stall_limit = math.inf

    @property
    def spent(self) -> float:
        return self._charged + self._elsewhere()

    @property
    def left(self) -> float:
        """The work that remains within the present limit."""
        return self._deadline - self.spent

    def charge(self, work: float) -> None:
        self._charged += work

    def note_gain(self) -> None:
        self._gained_at = self.spent

    def check(self) -> None:
        """Raise `Stop` if the time is over, and leave `limited` if the work is."""
        self._clock.check()
        if self.spent > min(self._deadline, self._gained_at + self.stall_limit):
            raise _OutOfWork

    @contextmanager
    def limited(self, work: float, stall_limit: float = math.inf) -> Iterator[None]:
        """Within the block, these limits replace any outer ones."""
        outer = self._deadline, self.stall_limit
        self._deadline, self.stall_limit = self.spent + work, stall_limit
        self.note_gain()
        try:
            with suppress(_OutOfWork):
                yield
        finally:
            self._deadline, self.stall_limit = outer
