"""Time and memory of a call in a process of its own, with the processes that it starts."""

import contextlib
import math
import multiprocessing
import time
from typing import Any, NamedTuple

import psutil

from .measuring import timed

_SECONDS_BETWEEN_SAMPLES = 0.02  # at first; a sample takes a millisecond or two


class Measurement(NamedTuple):
    """The result is None after a timeout. `before` and `peak` are resident megabytes."""

    result: Any
    seconds: float
    before: float
    peak: float

    @property
    def growth(self):
        """At least a megabyte, which is about what sampling can resolve."""
        return max(1.0, self.peak - self.before)


def _family(pid):
    with contextlib.suppress(psutil.NoSuchProcess):
        process = psutil.Process(pid)
        return [process, *process.children(recursive=True)]
    return []


def _megabytes(pid):
    total = 0
    for process in _family(pid):
        with contextlib.suppress(psutil.NoSuchProcess):
            total += process.memory_info().rss
    return total / 1e6


def _serve(connection, prepare, arguments):
    action = prepare(*arguments)
    connection.send("ready")
    connection.recv()
    connection.send(timed(action))
    connection.recv()  # stay for the last sample


def measured(prepare, *arguments, timeout=math.inf, fresh=True):
    """Measure the function that ``prepare(*arguments)`` returns, but not `prepare` itself.

    Unless `fresh`, it runs in this process without a timeout, and memory is sampled at its ends.
    """
    if not fresh:
        action, before = prepare(*arguments), _megabytes(None)
        seconds, result = timed(action)
        return Measurement(result, seconds, before, max(before, _megabytes(None)))
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    process = context.Process(target=_serve, args=(theirs, prepare, arguments))
    process.start()
    theirs.close()  # so that a crash ends in EOFError here
    try:
        ours.recv()
        before = peak = _megabytes(process.pid)
        ours.send("go")
        began = time.perf_counter()
        while not ours.poll(max(_SECONDS_BETWEEN_SAMPLES, (time.perf_counter() - began) / 200)):
            peak = max(peak, _megabytes(process.pid))
            if time.perf_counter() - began > timeout:
                return Measurement(None, timeout, before, peak)
        seconds, result = ours.recv()
        return Measurement(result, seconds, before, max(peak, _megabytes(process.pid)))
    finally:
        for member in _family(process.pid):
            with contextlib.suppress(psutil.NoSuchProcess):
                member.kill()
        process.join()
