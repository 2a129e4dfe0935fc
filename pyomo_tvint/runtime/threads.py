"""Threads, for tasks that spend their time in kernels, which let go of the GIL."""

import math
import os
import queue
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager, suppress
from contextvars import copy_context
from functools import cache, partial
from pathlib import Path, PurePosixPath
from typing import Any

from .tasks import this_thread

Mapper = Callable[..., Iterable[Any]]


def cores() -> int:
    """How many this process may keep busy."""
    count = os.cpu_count() or 1
    with suppress(AttributeError):  # only Linux knows which cores a process may use
        count = len(os.sched_getaffinity(0))
    return math.ceil(min(count, _cpu_quota(Path("/"))))


@cache
def _cpu_quota(root: Path) -> float:
    """The cores' worth of time that Linux's control groups allow: the least on the way up."""
    quota = math.inf
    with suppress(OSError, ValueError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            if controllers and "cpu" not in controllers.split(","):
                continue
            # Version 1 has a folder for each controller, and version 2 names none.
            mount = root / "sys/fs/cgroup" / ("cpu" if controllers else "")
            files = ["cpu.cfs_quota_us", "cpu.cfs_period_us"] if controllers else ["cpu.max"]
            group = PurePosixPath(name.lstrip("/"))
            for folder in group, *group.parents:  # a container may see its own group as the top
                with suppress(OSError, ValueError):  # no limit is written "max", or -1
                    text = " ".join((mount / folder / file).read_text() for file in files)
                    allowed, period = map(int, text.split())
                    if allowed > 0 and period > 0:
                        quota = min(quota, allowed / period)
    return quota


def start_thread(target: Callable[[], object]) -> threading.Thread | None:
    """None if the host has no thread to give."""
    with suppress(RuntimeError):
        thread = threading.Thread(target=target, name="pyomo-tvint", daemon=True)
        thread.start()
        return thread
    return None


@contextmanager
def mapping_on(threads: int | None) -> Iterator[Mapper]:
    """Something like `map`, on at most so many cores; None stands for all.

    A `ThreadPoolExecutor` would refuse its tasks once the main thread has returned.
    """
    count = min(threads or cores(), cores())
    waiting: queue.SimpleQueue[tuple[Future[Any], Callable[[], Any]] | None] = queue.SimpleQueue()
    is_closed = False

    def work() -> None:
        while (entry := waiting.get()) and not is_closed:
            future, task = entry
            if future.set_running_or_notify_cancel():
                try:
                    future.set_result(task())
                except BaseException as error:
                    future.set_exception(error)

    def results(futures: list[Future[Any]]) -> Iterator[Any]:
        try:
            while futures:
                yield futures.pop(0).result()
        finally:
            for future in futures:
                future.cancel()

    def map_(function: Callable[..., Any], *iterables: Iterable[Any]) -> Iterator[Any]:
        futures: list[Future[Any]] = []
        for arguments in zip(*iterables, strict=False):
            futures.append(Future())
            waiting.put((futures[-1], partial(copy_context().run, function, *arguments)))
        return results(futures)

    is_alone = count == 1 or getattr(this_thread, "is_sharing", False)  # a worker has no spare core
    started = 0 if is_alone else sum(start_thread(work) is not None for _ in range(count))
    try:
        yield map_ if started else map
    finally:
        is_closed = True  # with no join, since a second Ctrl-C must not wait for a task
        for _ in range(started):
            waiting.put(None)
