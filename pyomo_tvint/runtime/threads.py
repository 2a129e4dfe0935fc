"""Threads, for tasks that spend their time in kernels, which let go of the GIL."""

import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from typing import Any

from .tasks import this_thread

Mapper = Callable[..., Iterable[Any]]


def cores() -> int:
    with suppress(AttributeError):  # only Linux knows which cores a process may use
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@contextmanager
def mapping_on(threads: int | None) -> Iterator[Mapper]:
    """Something like `map`, on at most so many cores; None stands for all."""
    count = min(threads or cores(), cores())
    if count == 1 or getattr(this_thread, "is_sharing", False):  # a worker has no core to spare
        yield map
        return
    pool = ThreadPoolExecutor(count, "pyomo-tvint")
    try:
        yield pool.map
    finally:
        pool.shutdown(wait=False, cancel_futures=True)  # a second Ctrl-C must not wait for a task
