"""Ending a run early: the time limit and Ctrl-C."""

import math
import signal
import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

from .status import Status, Stop

Item = TypeVar("Item")

# Even with no time left there should be a schedule, if about a second of work gives one.
_OVERTIME_WORK = 1e9
_GRACE, _LONGEST_STEP = 1.0, 0.1  # seconds; a longer step between two checks has compiled a kernel

_heeded: ContextVar["Clock | None"] = ContextVar("clock", default=None)
_compiled_at = -math.inf


def note_compiling() -> None:
    """This process is about to compile a kernel, or to wait for one."""
    global _compiled_at
    _compiled_at = time.perf_counter()


class Clock:
    """Knows how long a run has taken and whether it must end."""

    def __init__(self, time_limit: float | None = None) -> None:
        self._began = time.perf_counter()
        self._limit = math.inf if time_limit is None else time_limit
        self.interrupted, self._overtime = False, 0.0
        self._grace, self._asked_at = 0.0, 0.0

    @property
    def elapsed(self) -> float:
        return time.perf_counter() - self._began

    @property
    def remaining(self) -> float:
        return self._limit - self.elapsed

    @property
    def is_over(self) -> bool:
        return self.interrupted or self.remaining <= 0

    @property
    def has_compiled(self) -> bool:
        """Whether some of the time has gone into compiling."""
        return _compiled_at >= self._began

    def check(self) -> None:
        if self._grace > 0:
            before, self._asked_at = self._asked_at, self.elapsed
            self._grace -= min(self._asked_at - before, _LONGEST_STEP) * self.is_over
            return
        if self.interrupted:
            raise Stop(Status.INTERRUPTED)
        if self.remaining <= 0:
            raise Stop(Status.TIME_LIMIT)

    @contextmanager
    def lenient(self) -> Iterator[None]:
        """Within the block, `check` raises a second late, so that a first schedule is finished."""
        self._grace, self._asked_at = _GRACE, self.elapsed
        try:
            yield
        finally:
            self._grace = 0.0

    @contextmanager
    def heeded(self) -> Iterator[None]:
        """Within the block, `spend` asks this clock."""
        token = _heeded.set(self)
        try:
            yield
        finally:
            _heeded.reset(token)

    @contextmanager
    def catching_interrupts(self) -> Iterator[None]:
        """Turn the first Ctrl-C into a request to stop. The outermost of nested blocks does it.

        A second Ctrl-C leaves that block as a KeyboardInterrupt, even if code within catches it, or
        compiled code turns it into a SystemError.
        """
        in_main_thread = threading.current_thread() is threading.main_thread()
        if not in_main_thread or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
            yield
            return
        insists = False

        def handle(*_: object) -> None:
            nonlocal insists
            insists, self.interrupted = self.interrupted, True
            if insists:
                raise KeyboardInterrupt

        signal.signal(signal.SIGINT, handle)
        try:
            yield
        except Exception:
            if not insists:
                raise
        finally:
            signal.signal(signal.SIGINT, signal.default_int_handler)
        if insists:
            raise KeyboardInterrupt


def one_by_one(items: Iterable[Item]) -> Iterator[Item]:
    """Ask the heeded clock between items whose work is not known."""
    for index, item in enumerate(items):
        if index:
            spend(math.inf)
        yield item


def spend(work: float) -> None:
    """Ask the heeded clock from within a long call, which has done `work` since it last asked.

    It raises `Stop` only when the overtime is used up. That is counted in work, so that the time
    to compile a kernel is no part of it.
    """
    if (clock := _heeded.get()) is None:
        return
    try:
        clock.check()
    except Stop:
        clock._overtime += work
        if clock._overtime > _OVERTIME_WORK:
            raise
